"""Kernels of the log-rank test. Groups are the qualifying states at a grid time; -1 is left out."""

import numpy as np

from msbench.core.arrays import Array, Floats, Ints
from msbench.core.jit import helper, kernel


@kernel
def states_on_grid(
    subject: Ints, origin: Ints, entry: Floats, exit: Floats, grid: Floats, n_states: int
) -> tuple[Array, Floats]:
    """The state of each subject (row) at each grid time, -1 if not observed; and counts (states, grid)."""
    states = np.full((subject[-1] + 1, grid.size), -1, np.int8)
    sizes = np.zeros((n_states, grid.size + 1))
    for stay in range(subject.size):
        first = end = 0
        for g in range(grid.size):
            first += grid[g] < entry[stay]
            end += grid[g] < exit[stay]
        states[subject[stay], first:end] = origin[stay]
        sizes[origin[stay], first] += 1
        sizes[origin[stay], end] -= 1
    for state in range(n_states):
        for g in range(1, grid.size):
            sizes[state, g] += sizes[state, g - 1]
    return states, sizes[:, :-1].copy()


@kernel
def weights_on_grid(
    states: Array, sizes: Floats, grid: Floats, qualifying: Ints, who: Ints, when: Floats
) -> Floats:
    """The largest weight (A.3) among the qualifying states, counting the later events `who` had `when`."""
    later = np.zeros(grid.size)
    for event in range(who.size):
        row = states[who[event]]
        for g in range(grid.size):
            later[g] += (grid[g] < when[event]) & (row[g] >= 0)
    weights = np.zeros(grid.size)
    for g in range(grid.size):
        total = max(sizes[:, g].sum(), 1.0)
        for state in qualifying:
            weights[g] = max(
                weights[g], np.sqrt(later[g] * sizes[state, g] * (total - sizes[state, g])) / total
            )
    return weights


@kernel
def numbers_at_risk(
    states: Array, qualifying: Ints, who: Ints, first: Ints, end: Ints, n_times: int
) -> Array:
    """Shape (event times, groups, grid)."""
    counts = np.zeros((n_times + 1, qualifying.size, states.shape[1]), np.int32)
    for stay in range(who.size):
        subject, enters, leaves = who[stay], first[stay], end[stay]
        for group in range(qualifying.size):
            state = np.int8(qualifying[group])
            for g in range(states.shape[1]):
                counts[enters, group, g] += np.int32(states[subject, g] == state)
            for g in range(states.shape[1]):
                counts[leaves, group, g] -= np.int32(states[subject, g] == state)
    flat = counts.reshape(n_times + 1, -1)
    for place in range(1, n_times):
        for column in range(flat.shape[1]):
            flat[place, column] += flat[place - 1, column]
    return counts[:-1]


@kernel
def event_scores(
    states: Array, qualifying: Ints, grid: Floats, at_risk: Array, time: Floats, who: Ints, place: Ints
) -> tuple[Array, Floats, Floats]:
    """Observed minus expected group membership at each event.

    Returns these scores (events, groups - 1, grid), their sums (groups, grid), and the lower triangle of
    the sums' covariance (groups, groups, grid). The last group's score is minus the sum of the others'.
    """
    n_groups = qualifying.size
    scores = np.zeros((who.size, n_groups - 1, grid.size), np.float32)
    sums, covariance = np.zeros((n_groups, grid.size)), np.zeros((n_groups, n_groups, grid.size))
    share, member = np.empty((n_groups, grid.size)), np.empty((n_groups, grid.size))
    before = 0
    for event in range(who.size):
        while before < grid.size and grid[before] < time[place[event]]:
            before += 1
        _shares(states, qualifying, at_risk, who[event], place[event], before, member, share)
        for a in range(n_groups):
            for g in range(before):
                sums[a, g] += member[a, g] - share[a, g]
                covariance[a, a, g] += share[a, g] * (1 - share[a, g])
            for b in range(a):
                for g in range(before):
                    covariance[a, b, g] -= share[a, g] * share[b, g]
            for g in range(before if a < n_groups - 1 else 0):
                scores[event, a, g] = member[a, g] - share[a, g]
    return scores, sums, covariance


@helper
def _shares(
    states: Array,
    qualifying: Ints,
    at_risk: Array,
    subject: int,
    place: int,
    n: int,
    member: Floats,
    share: Floats,
) -> None:
    """Fill in one subject's membership of each group, and each group's share of the risk set."""
    total, counted = np.zeros(n), np.zeros(n)
    for a in range(qualifying.size):
        for g in range(n):
            member[a, g] = states[subject, g] == qualifying[a]
            counted[g] += member[a, g]
            total[g] += at_risk[place, a, g]
    for a in range(qualifying.size):
        for g in range(n):
            share[a, g] = counted[g] * at_risk[place, a, g] / max(total[g], 1.0)


@kernel
def chi_squares(sums: Array, covariance: Floats) -> tuple[Floats, Ints]:
    """Quadratic forms (grid, draws) of `sums` (groups - 1, grid, draws), and each covariance's rank.

    Cholesky's method, passing over a group that adds nothing to those before it.
    """
    size, n_grid, draws = sums.shape
    result, rank = np.zeros((n_grid, draws)), np.zeros(n_grid, np.int64)
    root, white = np.empty((size, size)), np.empty((size, draws))
    for g in range(n_grid):
        for a in range(size):
            left = _cholesky_row(root, covariance[:, :, g], a)
            rank[g] += left > 0
            for draw in range(draws):
                white[a, draw] = sums[a, g, draw]
            for b in range(a):
                for draw in range(draws):
                    white[a, draw] -= root[a, b] * white[b, draw]
            inverse = 1 / left if left > 0 else 0.0
            for draw in range(draws):
                white[a, draw] *= inverse
                result[g, draw] += white[a, draw] * white[a, draw]
    return result, rank


@helper
def _cholesky_row(root: Floats, matrix: Floats, a: int) -> float:
    left = matrix[a, a]
    for b in range(a):
        value = matrix[a, b]
        for c in range(b):
            value -= root[a, c] * root[b, c]
        root[a, b] = value / root[b, b] if root[b, b] > 0 else 0.0
        left -= root[a, b] * root[a, b]
    root[a, a] = np.sqrt(left) if left > 1e-9 * matrix[a, a] else 0.0
    return root[a, a]


@kernel
def later_maxima(observed: Floats, resampled: Floats, strict: bool) -> tuple[Floats, Floats]:
    """For each grid time, the largest statistic from there on, and the share of draws that reach it.

    If `strict`, a draw must exceed it.
    """
    margin = 1.0 if strict else -1.0  # draws are summed in single precision
    largest, p_value = np.empty(observed.size), np.empty(observed.size)
    drawn, best = np.zeros(resampled.shape[1]), 0.0
    for g in range(observed.size - 1, -1, -1):
        best = max(best, observed[g])
        reached = 0
        for draw in range(drawn.size):
            drawn[draw] = max(drawn[draw], resampled[g, draw])
            reached += drawn[draw] >= best + margin * (1e-5 * best + 1e-10)
        largest[g], p_value[g] = best, reached / drawn.size
    return largest, p_value
