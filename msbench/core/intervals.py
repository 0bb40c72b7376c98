"""Normal confidence intervals for a probability, on several scales."""

import numpy as np

from msbench.core.arrays import Floats
from msbench.core.jit import kernel

TRANSFORMS = ("plain", "log", "loglog", "logit", "arcsine")


def transformed_limits(scale: str, p: Floats, variance: Floats, z: float) -> tuple[Floats, Floats]:
    """By the delta method. A scale that has no finite value at an estimate of 0 or 1 gives the plain limits."""
    lower, upper = (limit.reshape(p.shape) for limit in _plain(p.ravel(), variance.ravel(), z))
    if scale == "plain":
        return lower, upper
    with np.errstate(all="ignore"):
        width = z * np.sqrt(variance)
        if scale == "log":
            factor = np.exp(width / p)
            limits = p / factor, np.minimum(p * factor, 1)
        elif scale == "loglog":
            factor = np.exp(-width / (p * np.log(p)))
            limits = p**factor, p ** (1 / factor)
        elif scale == "logit":
            factor, odds = np.exp(width / (p * (1 - p))), (1 - p) / p
            limits = 1 / (1 + odds * factor), 1 / (1 + odds / factor)
        else:
            angle, shift = np.arcsin(np.sqrt(p)), width / (2 * np.sqrt(p * (1 - p)))
            limits = (
                np.sin(np.maximum(angle - shift, 0)) ** 2,
                np.sin(np.minimum(angle + shift, np.pi / 2)) ** 2,
            )
    inside = (p > 0) & (p < 1) & (width > 0)
    return np.where(inside, limits[0], lower), np.where(inside, limits[1], upper)


@kernel
def _plain(p: Floats, variance: Floats, z: float) -> tuple[Floats, Floats]:
    lower, upper = np.empty(p.size), np.empty(p.size)
    for i in range(p.size):
        width = z * np.sqrt(variance[i])
        low, high = p[i] - width, p[i] + width
        lower[i], upper[i] = (0.0 if low < 0 else low), (1.0 if high > 1 else high)
    return lower, upper
