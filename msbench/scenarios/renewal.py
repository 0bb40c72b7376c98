"""Exact probabilities of a clock-reset model, from the Markov renewal equations.

Each stay's length is moved to the two nearest points of a lattice, keeping its mean. That needs only
cumulative intensities, which are finite at 0. The lattice is refined until the answer stands still.
"""

from typing import Any

import numpy as np

from msbench.core.arrays import Floats
from msbench.scenarios.forward import LEAST_OCCUPIED, Equations, NotSolved

TOLERANCE = 5e-6
FIRST_POINTS = 2048
MAX_VALUES = 10_000_000  # lattice points × states × states
MAX_WORK = 100_000_000  # the same, over all frailty nodes
# What wraps around in the circular convolution is damped to this.
WRAPPED = 1e-9


def renewal_probabilities(equations: Equations, start: float, times: Floats) -> Floats:
    """Shape (states, times, states), conditional on the state at `start`."""
    early = (times > 0) & (times < times[-1] / 30) & (start == 0)
    if early.any():  # probabilities are steep at 0, and get a finer lattice of their own
        first = np.flatnonzero(early)[-1] + 1
        return np.hstack([renewal_probabilities(equations, start, part) for part in (times[:first], times[first:])])
    points, previous, squares = FIRST_POINTS, None, len(equations.space) ** 2
    while points * squares <= min(MAX_VALUES, MAX_WORK / equations.nodes.size):
        current = _on_lattice(equations, start, times, points)
        if current is not None and previous is not None and not (np.abs(current - previous) > TOLERANCE).any():
            return current
        points, previous = 2 * points, current
    raise NotSolved


def _on_lattice(equations: Equations, start: float, times: Floats, points: int) -> Floats | None:
    """The state after lattice point n stands for that at (n + 1/2) * step, and `start` is one such time."""
    step, last = (times[-1] or 1.0) / (points - 2), -1
    if start > 0:
        last = int(start / step - 0.5)
        if last < 4:
            return None
        step = start / (last + 0.5)
    nodes = np.union1d(np.arange(points + 1), np.geomspace(1e-12, 40, 1500)) * step
    rises = np.diff([each.cumulative(nodes) for each in equations.baselines], axis=1)
    joint: Any = sum(
        weight * _joint(equations, _lengths(equations, nodes, rises, frailty, step, points), last)
        for frailty, weight in zip(equations.nodes, equations.weights, strict=True)
    )
    size, lattice = len(equations.space), np.append(start, (np.arange(last + 1, points) + 0.5) * step)
    result = np.full((size, times.size, size), np.nan)
    for origin in equations.space.transient:
        occupied = joint[origin, :, 0].sum()
        for target in range(size if occupied > LEAST_OCCUPIED else 0):
            values = np.append(origin == target, joint[origin, target] / occupied)
            result[origin, :, target] = np.interp(times, lattice, values)
    return result


def _lengths(equations: Equations, nodes: Floats, rises: Floats, frailty: float, step: float, points: int) -> Floats:
    """Shape (states, states, points): the chance that a stay ends in each state at each lattice point."""
    space = equations.space
    rises = rises * np.where(equations.model.frail, frailty, 1.0)[:, None]
    total = (space.origins[:, None] == space.origins) @ rises
    staying = np.exp(total - total.cumsum(axis=1))
    steps = staying * -np.expm1(-total) * rises / np.where(total > 0, total, 1)
    areas = (steps.cumsum(axis=1) - steps / 2) * np.diff(nodes)
    cell_means = np.add.reduceat(areas, nodes.searchsorted(np.arange(points) * step), axis=1) / step
    lengths = np.zeros((len(space), len(space), points))
    lengths[space.origins, space.targets] = np.diff(cell_means, axis=1, prepend=0)
    return lengths


def _joint(equations: Equations, lengths: Floats, last: int) -> Floats:
    """Shape (states, states, later points): P(state after point `last`, state after each later point)."""
    size, _, points = lengths.shape
    damping = WRAPPED ** (np.arange(points) / (2 * points))

    def transform(values: Floats) -> np.ndarray:
        return np.fft.rfft(values * damping, 2 * points)

    def restore(spectrum: np.ndarray) -> Floats:
        return np.fft.irfft(spectrum)[..., :points] / damping

    kernel, staying = transform(lengths), transform(1 - lengths.sum(axis=1).cumsum(axis=1))
    visits = np.linalg.inv(np.eye(size) - kernel.transpose(2, 0, 1)).transpose(1, 2, 0)
    if last < 0:
        return restore(equations.initial[:, None, None] * visits * staying)
    before = np.arange(points) <= last
    entered = transform(restore(np.tensordot(equations.initial, visits, 1)) * before)
    moves = transform(restore(entered[:, None] * kernel) * ~before)
    later_entries = np.einsum("hgf,gjf->hjf", moves, visits) + np.eye(size)[..., None] * entered
    return restore(later_entries * staying)[..., last + 1 :]
