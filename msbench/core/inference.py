"""From an estimator's answer to confidence limits."""

from statistics import NormalDist

import attrs
import numpy as np

from msbench.core import fields
from msbench.core.arrays import Floats


@attrs.frozen
class Inference:
    """How confidence intervals are made."""

    confidence: float = fields.number(0.95, above=0, below=1)

    def limits(self, probability: Floats, variance: Floats) -> tuple[Floats, Floats]:
        width = NormalDist().inv_cdf(0.5 + self.confidence / 2) * np.sqrt(variance)
        return np.maximum(probability - width, 0), np.minimum(probability + width, 1)
