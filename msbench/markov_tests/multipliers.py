"""The wild bootstrap: Poisson(1) - 1 multipliers, one an event, and their products with the scores."""

import math

import numpy as np

from msbench.core.arrays import Array, Ints
from msbench.core.counting import RiskSets
from msbench.core.history import EventHistory
from msbench.core.jit import kernel

# The Poisson(1) distribution function in 16 bits, which is within 8e-6 of it everywhere.
_STEPS = tuple(
    np.uint16(round(65536 * sum(math.exp(-1) / math.factorial(j) for j in range(k + 1)))) for k in range(8)
)
_MULTIPLIERS_AT_ONCE = 32_768


def event_order(history: EventHistory, risk: RiskSets) -> Ints:
    """Positions in `risk` of the events, by time.

    Tied events are ordered by a hash of their subjects' paths, so that which multiplier goes with which
    event, and with it the p-value, does not depend on ids, labels or the order of rows.
    """
    events = np.flatnonzero(risk.event)
    if events.size == risk.time.size:
        order = np.empty_like(events)
        order[risk.end[events] - 1] = events
        return order
    paths = history.shared("path hashes", lambda: _path_hashes(history))
    return events[np.lexsort((paths[history.subject[risk.stay[events]]], risk.end[events]))]


def _path_hashes(history: EventHistory) -> Array:
    def mixed(values: Array) -> Array:
        values = (values ^ (values >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
        return values ^ (values >> np.uint64(29))

    ranks = np.unique([history.entry, history.exit], return_inverse=True)[1].reshape(2, -1).astype(np.uint64)
    stays = mixed(mixed(ranks[0] + np.uint64(1)) + ranks[1] + ranks[1] + (history.target < 0))
    states = np.zeros(len(history.space), dtype=np.uint64)  # a state is known by the stays in it
    np.add.at(states, history.origin, stays)
    return np.add.reduceat(mixed(stays + mixed(states[history.origin])), history.first_stays)


def resample_scores(scores: Array, draws: int, rng: np.random.Generator) -> Array:
    """Shape (columns, draws): the sums over events of `scores` (events, columns) times the multipliers."""
    total = np.zeros((scores.shape[1], draws), dtype=np.float32)
    step = max(_MULTIPLIERS_AT_ONCE // draws, 64) // 4 * 4
    for first in range(0, len(scores), step):
        part = scores[first : first + step]
        bits = rng.bit_generator.random_raw(-(-len(part) * draws // 4)).view(np.uint16)
        total += part.T @ poisson_multipliers(bits)[: len(part) * draws].reshape(-1, draws)
    return total


@kernel
def poisson_multipliers(bits: Array) -> Array:
    values = np.empty(bits.size, np.float32)
    for i in range(bits.size):
        count = np.int16(-1)
        for step in _STEPS:
            count = np.int16(count + (bits[i] >= step))
        values[i] = count
    return values
