"""The partial likelihood of one covariate, with delayed entry, in time linear in the stays."""

import numpy as np

from msbench.core.arrays import Bools, Floats, Ints
from msbench.core.jit import helper, kernel

REASONS = (
    "",
    "no events after the start time",
    "the covariate does not vary among those at risk",
    "the likelihood has no maximum",
    "the fit did not converge",
)
MAX_STEPS = 200
# A running sum that has fallen below this share of all that passed through it has lost too many digits.
LEAST_SHARE = 1e-8
_INVERSES = tuple(1 / power for power in range(14, 0, -1))


@kernel
def fit_cox(
    time: Floats, stay: Ints, first: Ints, end: Ints, event: Bools, values: Floats, start: float, efron: bool
) -> tuple[int, float, float]:
    """A position in `REASONS`, the coefficient and its standard error, from the events after `start`."""
    skipped = 0
    while skipped < time.size and time[skipped] <= start:
        skipped += 1
    if skipped == time.size:
        return 1, np.nan, np.nan
    x, low, high, died = (
        np.empty(stay.size),
        np.empty(stay.size, np.int64),
        np.empty(stay.size, np.int64),
        np.empty(stay.size, np.bool_),
    )
    size = 0
    for i in range(stay.size):
        x[size], died[size] = values[stay[i]], event[i]
        low[size], high[size] = max(first[i] - skipped, 0), end[i] - skipped
        size += end[i] > skipped
    x, low, high, died, n_times = x[:size], low[:size], high[:size], died[:size], time.size - skipped
    above, below = _exceeded(x, low, high, died, n_times, 1.0), _exceeded(x, low, high, died, n_times, -1.0)
    if not (above and below):
        return (3 if above or below else 2), np.nan, np.nan
    centre = scale = 0.0
    for i in range(size):
        centre += x[i]
    centre /= size
    for i in range(size):
        scale += (x[i] - centre) ** 2
    scale = np.sqrt(scale / size)
    for i in range(size):
        x[i] = (x[i] - centre) / scale
    beta, information = _newton(x, low, high, died, n_times, efron)
    if not information > 0:
        return 4, np.nan, np.nan
    return 0, beta / scale, 1 / (np.sqrt(information) * scale)


@helper
def _exceeded(x: Floats, low: Ints, high: Ints, died: Bools, n_times: int, sign: float) -> bool:
    """Whether someone at risk at some event has a larger `sign * x` than the subject who had it.

    The likelihood has a maximum exactly if this holds for both signs. The least value among events is kept
    in a segment tree over time.
    """
    least = np.full(2 * n_times, np.inf)
    for i in range(x.size):
        leaf = n_times + high[i] - 1
        least[leaf] = min(least[leaf], sign * x[i] if died[i] else np.inf)
    for node in range(n_times - 1, 0, -1):
        least[node] = min(least[2 * node], least[2 * node + 1])
    for i in range(x.size):
        left, right = low[i] + n_times, high[i] + n_times
        while left < right:
            if (left & 1 and least[left] < sign * x[i]) or (right & 1 and least[right - 1] < sign * x[i]):
                return True
            left, right = (left + 1) >> 1, right >> 1
    return False


@helper
def _newton(x: Floats, low: Ints, high: Ints, died: Bools, n_times: int, efron: bool) -> tuple[float, float]:
    """The root of the score, which falls in beta: Newton's steps, kept inside a shrinking bracket."""
    beta, lower, upper = 0.0, -np.inf, np.inf
    weights, weighed_at, largest = np.ones(x.size), 0.0, 0.0
    for value in x:
        largest = max(largest, abs(value))
    for _ in range(MAX_STEPS):
        _reweigh(weights, x, beta, beta - weighed_at, largest)
        weighed_at = beta
        score, information = _score(x, weights, low, high, died, n_times, efron, beta)
        step = score / information if information > 0 else np.copysign(np.inf, score)
        if abs(step) < 1e-8 * max(1.0, abs(beta)):
            return beta + step, information
        lower, upper = (beta, upper) if score > 0 else (lower, beta)
        reach = 2.0 + abs(beta)
        beta += min(max(step, -reach), reach)
        if not lower < beta < upper:
            beta = (lower + upper) / 2
    return beta, np.nan


@helper
def _reweigh(weights: Floats, x: Floats, beta: float, step: float, largest: float) -> None:
    """Make `weights` exp(beta * x). After a small step, Taylor's series is as exact and far quicker."""
    small = abs(step) * largest < 0.5 and abs(beta) * largest < 100
    for i in range(x.size if small else 0):
        factor = 1.0
        for inverse in _INVERSES:
            factor = 1.0 + factor * (step * x[i] * inverse)
        weights[i] *= factor
    for i in range(0 if small else x.size):
        weights[i] = np.exp(beta * x[i])


@helper
def _score(
    x: Floats, weights: Floats, low: Ints, high: Ints, died: Bools, n_times: int, efron: bool, beta: float
) -> tuple[float, float]:
    change, deaths = np.zeros((n_times + 1, 4)), np.zeros((n_times + 1, 4))
    score = information = 0.0
    for i in range(x.size):
        w = weights[i]
        wx, wxx = w * x[i], w * x[i] * x[i]
        top, bottom = np.uint64(high[i]), np.uint64(low[i])  # unsigned, so that numba does not test their sign
        change[top, 0] += w
        change[top, 1] += wx
        change[top, 2] += wxx
        change[top, 3] += w
        change[bottom, 0] -= w
        change[bottom, 1] -= wx
        change[bottom, 2] -= wxx
        if died[i]:
            deaths[top, 0] += w
            deaths[top, 1] += wx
            deaths[top, 2] += wxx
            deaths[top, 3] += 1
            score += x[i]
    run0 = run1 = run2 = passed = 0.0
    for place in range(n_times, 0, -1):
        run0, run1, run2 = run0 + change[place, 0], run1 + change[place, 1], run2 + change[place, 2]
        passed += change[place, 3]
        s0, s1, s2, d0, d1, d2 = run0, run1, run2, deaths[place, 0], deaths[place, 1], deaths[place, 2]
        if not s0 > LEAST_SHARE * passed + 1e-250 or passed > 1e250:
            s0, s1, s2, d0, d1, d2 = _direct_sums(x, low, high, died, place, beta)
        for tied in range(int(deaths[place, 3])):
            gone = tied / deaths[place, 3] if efron and tied else 0.0
            inverse = 1 / (s0 - gone * d0)
            mean = (s1 - gone * d1) * inverse
            score -= mean
            information += (s2 - gone * d2) * inverse - mean * mean
    return score, information


@helper
def _direct_sums(
    x: Floats, low: Ints, high: Ints, died: Bools, place: int, beta: float
) -> tuple[float, float, float, float, float, float]:
    """The sums over one risk set and over its events, each term scaled by the largest."""
    largest = -np.inf
    for i in range(x.size):
        if low[i] < place <= high[i]:
            largest = max(largest, beta * x[i])
    s0 = s1 = s2 = d0 = d1 = d2 = 0.0
    for i in range(x.size):
        if low[i] < place <= high[i]:
            w = np.exp(beta * x[i] - largest)
            s0, s1, s2 = s0 + w, s1 + w * x[i], s2 + w * x[i] * x[i]
            if died[i] and high[i] == place:
                d0, d1, d2 = d0 + w, d1 + w * x[i], d2 + w * x[i] * x[i]
    return s0, s1, s2, d0, d1, d2
