"""One block of replicates: samples are drawn, and every estimator and test sees the same ones."""

import traceback
from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from msbench.core.arrays import Floats, locked
from msbench.core.batch import Batch
from msbench.core.calls import call, expect_shape, run_scenario, run_test
from msbench.core.counting import count_in_states
from msbench.core.errors import PluginError, UndefinedEstimate
from msbench.core.history import EventHistory
from msbench.core.interfaces import MarkovTest, Metric, Scenario
from msbench.core.interrupts import interruptible
from msbench.core.jit import kernel
from msbench.core.moments import Moments
from msbench.core.results import TestResult
from msbench.core.seeds import generator
from msbench.store.tables import Axis, tabulate
from msbench.store.units import Unit
from msbench.store.writer import Contribution
from msbench.study.plan import Cell
from msbench.study.truth import Truth, stream

Results = dict[str, Contribution]
Samples = dict[int, EventHistory]
SUBJECTS_AT_ONCE = 8000


def draw_sample(scenario: Scenario, name: str, seed: int, replicate: int) -> EventHistory:
    """A replicate's sample depends on nothing but these four."""
    entropy = stream(seed, name, 0, replicate)
    history = run_scenario(scenario, scenario.n, generator(*entropy), False)
    return history.reseeded(entropy, scenario.horizon)


@attrs.define(eq=False)
class Failures:
    """Calls a plugin, and keeps the traceback if it raises."""

    rows: list[tuple[int, str | None, str, str]] = attrs.field(factory=list)
    calls: int = 0

    def attempt(self, replicate: int, state: str | None, function: Callable[..., Any], *arguments: Any) -> Any:
        self.calls += 1
        try:
            return function(*arguments)
        except UndefinedEstimate:
            self.calls -= 1
        except (PluginError, MemoryError):
            raise
        except Exception as error:
            self.rows.append((replicate, state, f"{type(error).__name__}: {error}", traceback.format_exc()))
        return None

    def contribution(self, unit: Unit, moments: Moments | None, tables: dict[str, Any]) -> Contribution:
        if self.rows:
            columns = dict(
                zip(("replicate", "from_state", "error", "traceback"), zip(*self.rows, strict=True), strict=True)
            )
            tables["failures"] = tabulate("failures", unit, [columns], {})
        return Contribution(moments, tables, self.calls, len(self.rows))


def estimate_batch(
    cell: Cell, truth: Truth, times: Floats, samples: Samples, failures: Failures, mean: Floats | None = None
) -> Batch:
    probability, variance = np.empty((2, len(samples), *truth.probability.shape))
    limits = np.full((2, *probability.shape), np.nan) if cell.inference.resamples_limits else None
    estimate, start, origins = cell.inference.estimate, cell.start, truth.origins.tolist()
    for row, (replicate, history) in enumerate(samples.items()):
        for place, origin in enumerate(origins):
            state = history.space.states[origin]
            result = failures.attempt(replicate, state, estimate, cell.estimator, history, start, origin, times)
            probability[row, place] = np.nan if result is None else result.probability
            variance[row, place] = np.nan if result is None or result.variance is None else result.variance
            if limits is not None and result is not None:
                limits[:, row, place] = result.limits

    def interval() -> tuple[Floats, Floats]:
        return cell.inference.limits(probability, variance) if limits is None else (limits[0], limits[1])

    return Batch(
        locked(probability), locked(variance), truth.probability, times, interval, mean, cell.inference._plain_z
    )


@attrs.define(eq=False)
class CellWork:
    """The error moments of a cell if `own`, and whatever its `metrics` measure."""

    cell: Cell
    truth: Truth
    own: bool = False
    metrics: list[tuple[Unit, Metric]] = attrs.field(factory=list)
    mean: Floats | None = None
    _moments: dict[str, Moments] = attrs.field(factory=dict, init=False)
    _ise: list[Floats] = attrs.field(factory=list, init=False)
    _failures: Failures = attrs.field(factory=Failures, init=False)

    def add(self, samples: Samples) -> None:
        batch = estimate_batch(self.cell, self.truth, self.cell.times, samples, self._failures, self.mean)
        if self.own:
            self._accumulate(self.cell.unit, batch.error)
            self._ise.append(mean_over_time(batch.error, batch.times))
            if np.isinf(self._ise[-1]).any():
                raise PluginError(f"{self.cell.unit} returned an infinite probability; use NaN for none.")
        for unit, metric in self.metrics:
            values = call(metric, "measure", batch)
            expect_shape(metric, "a measure", values, batch.probability.shape, "replicates, origins, times, states")
            self._accumulate(unit, values)

    def _accumulate(self, unit: Unit, values: Floats) -> None:
        if unit.key in self._moments:
            self._moments[unit.key].add(values)
        else:
            self._moments[unit.key] = Moments.of(values)

    def finish(self, replicates: range, scenario: Scenario) -> Results:
        results = {key: Contribution(moments) for key, moments in self._moments.items()}
        if self.own:
            unit, states = self.cell.unit, scenario.space.states
            axes: list[Axis] = [
                {"replicate": replicates},
                {"from_state": [states[h] for h in self.truth.origins]},
                {"to_state": states},
            ]
            table = tabulate("ise", unit, axes, {"ise": np.concatenate(self._ise)})
            results[unit.key] = self._failures.contribution(unit, self._moments[unit.key], {"ise": table})
        return results


@kernel
def mean_over_time(error: Floats, times: Floats) -> Floats:
    """Shape (replicates, origins, states): the trapezoid rule's mean of the squared error."""
    replicates, origins, _, states = error.shape
    weights = np.ones(times.size * states)
    for t in range(times.size if times.size > 1 else 0):
        width = times[min(t + 1, times.size - 1)] - times[max(t - 1, 0)]
        for j in range(states):
            weights[t * states + j] = width / (2 * (times[-1] - times[0]))
    rows, total = error.reshape(replicates * origins, -1), np.zeros((replicates * origins, states))
    partial = np.zeros(32 * states)  # many sums side by side, so that no addition waits for the last
    for row in range(len(rows)):
        for first in range(0, weights.size, partial.size):
            values, weight = rows[row, first : first + partial.size], weights[first:]
            for i in range(values.size):
                partial[i] += weight[i] * values[i] * values[i]
        for first in range(0, partial.size, states):
            for j in range(states):
                total[row, j] += partial[first + j]
                partial[first + j] = 0
    return total.reshape(replicates, origins, states)


@attrs.define(eq=False)
class KeptWork:
    """A cell's estimates at a few times, every replicate on its own."""

    unit: Unit
    cell: Cell
    truth: Truth
    times: Floats
    _values: list[Floats] = attrs.field(factory=list, init=False)

    def add(self, samples: Samples) -> None:
        batch = estimate_batch(self.cell, self.truth, self.times, samples, Failures())
        self._values.append(np.stack([batch.probability, np.sqrt(batch.variance), *batch.interval]))

    def finish(self, replicates: range, scenario: Scenario) -> Results:
        states = scenario.space.states
        origins = {"from_state": [states[h] for h in self.truth.origins]}
        axes: list[Axis] = [{"replicate": replicates}, origins, {"time": self.times}, {"to_state": states}]
        values = dict(zip(("estimate", "std_error", "lower", "upper"), np.hstack(self._values), strict=True))
        table = tabulate("estimates", self.unit, axes, values | {"truth": self.truth.probability})
        return {self.unit.key: Contribution(tables={"estimates": table})}


@attrs.define(eq=False)
class TestWork:
    unit: Unit
    test: MarkovTest
    _results: list[TestResult] = attrs.field(factory=list, init=False)
    _failures: Failures = attrs.field(factory=Failures, init=False)

    def add(self, samples: Samples) -> None:
        for replicate, history in samples.items():
            results = self._failures.attempt(replicate, None, run_test, self.test, history, self.unit.start_time)
            self._results.extend(results or [TestResult(reason="failed")] * len(history.space.transitions))

    def finish(self, replicates: range, scenario: Scenario) -> Results:
        origins, targets = zip(*scenario.space.transitions, strict=True)
        values = {
            name: np.array([getattr(result, name) for result in self._results], kind).reshape(len(replicates), -1)
            for name, kind in (("statistic", float), ("p_value", float), ("reason", object))
        }
        table = tabulate(
            "tests", self.unit, [{"replicate": replicates}, {"from_state": origins, "to_state": targets}], values
        )
        return {self.unit.key: self._failures.contribution(self.unit, None, {"tests": table})}


@attrs.define(eq=False)
class OccupancyWork:
    unit: Unit
    times: Floats
    _moments: Moments | None = attrs.field(default=None, init=False)

    def add(self, samples: Samples) -> None:
        horizon = next(iter(samples.values())).horizon
        within = np.minimum(self.times, np.nextafter(horizon, 0))
        moments = Moments.of([count_in_states(history, within) for history in samples.values()])
        self._moments = moments if self._moments is None else self._moments.merge(moments)

    def finish(self, replicates: range, scenario: Scenario) -> Results:
        return {self.unit.key: Contribution(self._moments)}


Work = CellWork | KeptWork | TestWork | OccupancyWork


@attrs.frozen(eq=False)
class Block:
    """Some replicates of one scenario, and the work to do on them."""

    name: str
    scenario: Scenario
    seed: int
    replicates: range
    work: list[Work]

    def run(self) -> Results:
        work = [attrs.evolve(item) for item in self.work]
        # Few enough samples to stay in the processor's cache, and enough to spread NumPy's overhead.
        step = min(max(SUBJECTS_AT_ONCE // self.scenario.n, 1), 16)
        with interruptible() as stop_if_interrupted:
            for first in range(0, len(self.replicates), step):
                numbers = self.replicates[first : first + step]
                samples = {number: draw_sample(self.scenario, self.name, self.seed, number) for number in numbers}
                for item in work:
                    item.add(samples)
                    stop_if_interrupted()
        return {key: result for item in work for key, result in item.finish(self.replicates, self.scenario).items()}
