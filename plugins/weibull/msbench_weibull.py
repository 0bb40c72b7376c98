"""A Markov model with Weibull intensities: efficient when that is right, and biased when it is not."""

from typing import NamedTuple

import attrs
import numpy as np
from scipy.integrate import odeint
from scipy.linalg import block_diag
from scipy.optimize import brentq

import msbench

# A shape that the data put outside this range is taken to be undetermined, and fixed at 1.
SHAPES = (0.1, 6.0)


class Fit(NamedTuple):
    """The cumulative intensity `scale * t**shape`, and the covariance of (log scale, shape)."""

    scale: float
    shape: float
    covariance: np.ndarray


def fit_transition(entry: np.ndarray, exit: np.ndarray, event_times: np.ndarray) -> Fit:
    """Maximum likelihood from the stays at risk, with left truncation."""
    count = event_times.size
    if not count:
        return Fit(0.0, 1.0, np.zeros((2, 2)))
    logs = np.log(np.concatenate([exit, entry[entry > 0]]))
    signs = np.where(np.arange(logs.size) < exit.size, 1.0, -1.0)

    def moments(shape: float) -> tuple[float, float, float]:
        terms = signs * np.exp(shape * logs)
        return terms.sum(), terms @ logs, terms @ logs**2

    def profile_score(shape: float) -> float:
        total, first, _ = moments(shape)
        return 1 / shape + np.log(event_times).mean() - first / total

    if not profile_score(SHAPES[0]) > 0 > profile_score(SHAPES[1]):
        return Fit(count / moments(1)[0], 1.0, np.diag([1 / count, 0]))
    shape = brentq(profile_score, *SHAPES, xtol=1e-12)
    total, first, second = moments(shape)
    information = count * np.array([[1, first / total], [first / total, second / total + shape**-2]])
    return Fit(count / total, shape, np.linalg.inv(information))


def _fit_all(history: msbench.EventHistory) -> list[Fit]:
    """Time is measured in units of the horizon."""
    entry, exit, fits = history.entry / history.horizon, history.exit / history.horizon, []
    for origin, target in zip(history.space.origins, history.space.targets, strict=True):
        own = history.origin == origin
        fits.append(fit_transition(entry[own], exit[own], exit[own & (history.target == target)]))
    return fits


@attrs.frozen
class WeibullMarkov(msbench.Estimator):
    """Parametric Markov: fitted Weibull intensities, with delta-method errors."""

    has_variance = True
    handles_late_entry = True

    def estimate(self, history: msbench.EventHistory, start: float, origin: int, times: np.ndarray) -> msbench.Estimate:
        space, fits = history.space, history.shared("Weibull fits", lambda: _fit_all(history))
        scale, shape = np.array([fit.scale for fit in fits]), np.array([fit.shape for fit in fits])
        unit = np.eye(len(space))
        moves, leaves = unit[space.targets] - unit[space.origins], space.origins
        power = 2 / shape.min(initial=2)  # in the time u = t ** (1 / power), no intensity is infinite at 0

        def slope(flat: np.ndarray, u: float) -> np.ndarray:
            """Row 0 holds the probabilities, and the other rows their derivatives in the parameters."""
            state, u = flat.reshape(-1, len(space)), max(u, 1e-100)
            flows = state[:, leaves] * (scale * shape * power * u ** (shape * power - 1))
            change, direct = flows @ moves, flows[0, :, None] * moves
            change[1::2] += direct
            change[2::2] += direct * (1 / shape + power * np.log(u))[:, None]
            return change.ravel()

        begin = np.vstack([unit[origin], np.zeros((2 * len(fits), len(space)))])
        clock = (np.append(start, times) / history.horizon) ** (1 / power)
        solved, report = odeint(slope, begin.ravel(), clock, rtol=1e-9, atol=1e-11, mxstep=20_000, full_output=True)
        if clock[-1] > clock[0] and "successful" not in report["message"]:
            raise msbench.UndefinedEstimate("the forward equations could not be solved")
        solved = solved[1:].reshape(times.size, -1, len(space))
        covariance = block_diag(np.empty((0, 0)), *(fit.covariance for fit in fits))
        variance = (solved[:, 1:] * (covariance @ solved[:, 1:])).sum(axis=1)
        return msbench.Estimate(solved[:, 0].clip(0, 1), variance.clip(0))
