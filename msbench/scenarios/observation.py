"""Distributions of censoring times, and of times of late entry."""

from typing import ClassVar

import attrs
import numpy as np

from msbench.core import fields
from msbench.core.arrays import Floats
from msbench.core.errors import ConfigError


@attrs.frozen
class ExponentialTimes:
    kind: ClassVar[str] = "exponential"
    rate: float = fields.number(above=0)

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        return rng.exponential(1 / self.rate, n)


@attrs.frozen
class UniformTimes:
    kind: ClassVar[str] = "uniform"
    low: float = fields.number(at_least=0)
    high: float = fields.number(above=0)

    def __attrs_post_init__(self) -> None:
        if self.high < self.low:
            raise ConfigError("high must not be below low.")

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        return rng.uniform(self.low, self.high, n)


@attrs.frozen
class TwoPartTimes:
    """Exponential, with any time after `switch` drawn again, uniformly between `switch` and `end`."""

    kind: ClassVar[str] = "two_part"
    rate: float = fields.number(above=0)
    switch: float = fields.number(above=0)
    end: float = fields.number(above=0)

    def __attrs_post_init__(self) -> None:
        if self.end < self.switch:
            raise ConfigError("end must not be before switch.")

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        early = rng.exponential(1 / self.rate, n)
        return np.where(early > self.switch, rng.uniform(self.switch, self.end, n), early)


@attrs.frozen
class TabulatedTimes:
    """A survival function, linear from 1 at time 0 through the points given. What is left never happens."""

    kind: ClassVar[str] = "table"
    times: tuple[float, ...] = fields.numbers()
    survival: tuple[float, ...] = fields.numbers()

    def __attrs_post_init__(self) -> None:
        if len(self.times) != len(self.survival) or np.any(np.diff([0, *self.times]) < 0):
            raise ConfigError("times must rise from 0, and be as many as the survival values.")
        if np.any(np.diff([1, *self.survival, 0]) > 0):
            raise ConfigError("survival must fall, between 1 and 0.")

    def draw(self, n: int, rng: np.random.Generator) -> Floats:
        return np.interp(rng.random(n), 1 - np.array([1, *self.survival]), [0, *self.times], right=np.inf)


Times = ExponentialTimes | UniformTimes | TwoPartTimes | TabulatedTimes
TIMES = (ExponentialTimes, UniformTimes, TwoPartTimes, TabulatedTimes)
