"""True transition probabilities: the scenario's own if it has them, or else from uncensored paths."""

import zlib
from collections.abc import Sequence

import attrs
import numpy as np

from msbench.core.arrays import Floats, Ints, locked
from msbench.core.calls import call, expect_shape, run_scenario
from msbench.core.counting import count_in_states
from msbench.core.errors import ConfigError
from msbench.core.history import EventHistory
from msbench.core.interfaces import Scenario
from msbench.core.seeds import generator

PATHS_AT_ONCE = 50_000


@attrs.frozen(eq=False)
class Truth:
    """Arrays have shape (origins, times, states). The origins are the transient states that can be occupied."""

    origins: Ints
    probability: Floats = attrs.field(converter=locked)
    variance: Floats = attrs.field(converter=locked)
    method: str
    paths: Ints | None = None  # for each origin, if simulated


def stream(seed: int, scenario: str, purpose: int, number: int) -> tuple[int, ...]:
    """The name of one generator. `purpose` is 0 for a replicate's sample and 1 for paths of the truth."""
    return seed, zlib.crc32(scenario.encode()), purpose, number


def true_values(
    scenario: Scenario, name: str, grids: Sequence[tuple[float, Floats]], method: str, paths: int, seed: int
) -> list[Truth]:
    """The truth for each pair of start time and times. One set of paths serves them all."""
    exact = [None if method == "simulated" else _exact(scenario, *grid) for grid in grids]
    lacking = [grid for grid, truth in zip(grids, exact, strict=True) if truth is None]
    if lacking and method == "exact":
        raise ConfigError(f"Scenario {name} has no exact truth. Use truth=auto or truth=simulated.")
    simulated = iter(_simulated(scenario, name, lacking, paths, seed) if lacking else ())
    truths = [truth or next(simulated) for truth in exact]
    for (start, _), truth in zip(grids, truths, strict=True):
        if not truth.origins.size:
            raise ConfigError(f"In scenario {name} everyone is absorbed by the start time {start:g}.")
    return truths


def _exact(scenario: Scenario, start: float, times: Floats) -> Truth | None:
    values = call(scenario, "true_probabilities", start, times)
    if values is None:
        return None
    size = len(scenario.space)
    expect_shape(scenario, "true probabilities", values, (size, len(times), size), "states, times, states")
    origins = np.array([h for h in scenario.space.transient if not np.isnan(values[h]).any()], dtype=np.int64)
    return Truth(origins, values[origins].astype(float), np.zeros(values[origins].shape), "exact")


def _simulated(
    scenario: Scenario, name: str, grids: Sequence[tuple[float, Floats]], paths: int, seed: int
) -> list[Truth]:
    space = scenario.space
    counts = [np.zeros((len(space), len(times), len(space))) for _, times in grids]
    for part, first in enumerate(range(0, paths, PATHS_AT_ONCE)):
        rng = generator(*stream(seed, name, 1, part))
        history = run_scenario(scenario, min(PATHS_AT_ONCE, paths - first), rng, True)
        for (start, times), count in zip(grids, counts, strict=True):
            _add_counts(count, history, start, times, scenario.horizon)
    truths = []
    for count in counts:
        origins = np.array([h for h in space.transient if count[h].any()], dtype=np.int64)
        sizes = count[origins].sum(axis=2, keepdims=True)
        if (sizes != sizes[:, :1]).any():
            raise ConfigError(f"Scenario {name} censors paths before its horizon although complete=True.")
        share = count[origins] / sizes
        truths.append(Truth(origins, share, share * (1 - share) / sizes, "simulated", sizes[:, 0, 0].astype(np.int64)))
    return truths


def _add_counts(count: Floats, history: EventHistory, start: float, times: Floats, horizon: float) -> None:
    states = history.state_at(start)
    # A path that is still going at the horizon ends there, and is in its last state up to that moment.
    within = np.minimum(times, np.nextafter(horizon, 0))
    for origin in history.space.transient:
        if (states == origin).any():
            count[origin] += count_in_states(history.select(states == origin), within)
