"""A scenario fitted to data, for asking which estimator suits data like them."""

from collections import defaultdict
from typing import Any

import numpy as np

from msbench.analysis.inputs import as_history
from msbench.core.arrays import Bools, Floats
from msbench.core.errors import DataError, unknown, warn
from msbench.core.history import EventHistory
from msbench.scenarios.composed import ComposedScenario

SHAPES = (0.02, 25.0)
CENSORING_POINTS = 40


def fit_scenario(data: Any, clock: str = "forward", **reading: Any) -> ComposedScenario:
    """Fit Weibull intensities, the start distribution and the censoring distribution.

    Args:
        clock: `forward` for a Markov model, or `reset` for a semi-Markov one.
        reading: the arguments of `read_history`.
    """
    if clock not in ("forward", "reset"):
        raise unknown("clock", clock, ("forward", "reset"))
    history = as_history(data, reading)
    space, zero = history.space, history.entry if clock == "reset" else 0
    if history.has_late_entry:
        warn(
            "Some subjects enter late. The scenario starts everyone at time 0, in their first known states"
            + ("; their first stays are timed from their entry." if clock == "reset" else ".")
        )
    intensities: dict[str, dict[str, Any]] = defaultdict(dict)
    for (origin, target), h, j in zip(space.transitions, space.origins, space.targets, strict=True):
        own = history.origin == h
        stays = (history.entry - zero)[own], (history.exit - zero)[own], history.target[own] == j
        intensities[origin][target] = _intensity(*stays, f"{origin} → {target}")
    first = np.bincount(history.origin[history.first_stays], minlength=len(space))
    if not intensities or first[list(space.absorbing)].any():
        raise DataError("Subjects begin in a state that nobody is seen to leave, so no intensity can be fitted to it.")
    return ComposedScenario(
        description=f"Weibull intensities, clock {clock}, fitted to {history.n_subjects} subjects",
        states=space.states,
        intensities=intensities,
        initial={state: count / first.sum() for state, count in zip(space.states, first, strict=True) if count},
        n=history.n_subjects,
        horizon=history.horizon,
        clock=clock,
        censoring=_censoring(history),  # type: ignore[arg-type]
    )


def _intensity(entry: Floats, exit: Floats, event: Bools, name: str) -> dict[str, Any]:
    """Maximum likelihood with left truncation. Given the shape, the scale has a closed form."""
    from scipy.optimize import brentq

    def exposure(shape: float) -> tuple[Any, Any]:
        """The sum of exit**shape - entry**shape, and its derivative, in a unit of time that cannot overflow."""
        ends, begins = exit / exit.max(), entry[entry > 0] / exit.max()
        return (ends**shape).sum() - (begins**shape).sum(), ends**shape @ np.log(ends) - begins**shape @ np.log(begins)

    def score(shape: float) -> float:
        total, slope = exposure(shape)
        return 1 / shape + np.log(exit[event] / exit.max()).mean() - slope / total

    if event.sum() < 2 or not score(SHAPES[0]) > 0 > score(SHAPES[1]):
        warn(f"{name} has {event.sum()} event(s), which do not determine a Weibull shape. Its intensity is constant.")
        return {"kind": "exponential", "rate": event.sum() / ((exit - entry).sum() or 1)}
    shape = brentq(score, *SHAPES, xtol=1e-12)
    return {"kind": "weibull", "a": event.sum() / exposure(shape)[0] / exit.max() ** shape, "b": shape}


def _censoring(history: EventHistory) -> dict[str, Any] | None:
    """The reverse Kaplan-Meier estimate, kept at points that are evenly spaced in probability."""
    from sksurv.nonparametric import kaplan_meier_estimator

    last = np.append(history.first_stays[1:], history.subject.size) - 1
    absorbed = np.isin(history.target[last], history.space.absorbing)
    if absorbed.all():
        return None
    if history.has_late_entry:
        time, survival = kaplan_meier_estimator(~absorbed, history.exit[last], history.entry[history.first_stays])
    else:
        time, survival = kaplan_meier_estimator(absorbed, history.exit[last], reverse=True)
    before = np.append(1, survival[:-1])
    drops = np.flatnonzero(survival < before)
    levels = np.linspace(survival[drops[0]], survival[-1], CENSORING_POINTS)
    kept = drops[np.unique(np.searchsorted(-survival[drops], -levels).clip(max=drops.size - 1))]
    points = []
    for place in kept:  # a large drop, as at the end of a study, stays a step
        sudden = before[place] - survival[place] > 1 / CENSORING_POINTS
        points += [(time[place], before[place])] * int(sudden) + [(time[place], survival[place])]
    return {"kind": "table", "times": [point[0] for point in points], "survival": [point[1] for point in points]}
