"""Array aliases, and read-only arrays for work that plugins share."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Array = NDArray[Any]


def locked(array: Array) -> Array:
    """Mark an array that nobody else holds as read-only."""
    array.setflags(False)  # type: ignore[call-arg]  # by position, it is several times as fast
    return array


def immutable(values: ArrayLike, dtype: DTypeLike) -> Array:
    """A copy backed by bytes, which not even `setflags` can make writable again."""
    array = np.asarray(values, dtype=dtype)
    return np.ndarray(array.shape, dtype, array.tobytes())
