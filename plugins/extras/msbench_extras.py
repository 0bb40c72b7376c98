"""One plugin of each of the other three kinds."""

from typing import Any

import attrs
import numpy as np
from scipy.special import chdtrc

import msbench
from msbench.scenarios import ComposedScenario


def five_states() -> ComposedScenario:
    """A disease that waxes and wanes, with two ways out and a frailty on worsening."""

    def weibull(median: float, shape: float) -> dict[str, object]:
        return {"kind": "weibull", "a": np.log(2) / median**shape, "b": shape}

    parts: dict[str, Any] = {
        "states": ["remission", "mild", "severe", "transplant", "dead"],
        "intensities": {
            "remission": {"mild": weibull(700, 0.8), "dead": weibull(6000, 1.1)},
            "mild": {"remission": weibull(500, 0.9), "severe": weibull(700, 1), "dead": weibull(4000, 1)},
            "severe": {"mild": weibull(600, 0.9), "transplant": weibull(1800, 1.2), "dead": weibull(1000, 1)},
        },
        "frailty": {"variance": 1, "transitions": ["remission>mild", "mild>severe"]},
        "initial": {"remission": 0.4, "mild": 0.4, "severe": 0.2},
        "censoring": {"kind": "exponential", "rate": 0.0003},
        "n": 600,
        "horizon": 4000,
    }
    return ComposedScenario(**parts)


@attrs.frozen
class LandmarkLogRank(msbench.MarkovTest):
    """The log-rank test between the states occupied at the start time, with a chi-square p-value."""

    def test(self, history: msbench.EventHistory, start: float, transition: int) -> msbench.TestResult:
        states = history.state_at(start)
        groups = [msbench.count_events(history, states == state) for state in history.space.transient]
        rows = (groups[0].transition == transition) & (groups[0].time > start)
        events = np.array([counts.events[rows] for counts in groups])
        at_risk = np.array([counts.at_risk[rows] for counts in groups])
        share = at_risk / np.maximum(at_risk.sum(axis=0), 1)
        expected = share * events.sum(axis=0)
        values, vectors = np.linalg.eigh(np.diag(expected.sum(axis=1)) - expected @ share.T)
        informative = values > 1e-9
        if not informative.any():
            return msbench.TestResult(reason="no event at which two groups are at risk")
        scores = (events - expected).sum(axis=1) @ vectors[:, informative]
        statistic = float((scores**2 / values[informative]).sum())
        return msbench.TestResult(statistic, float(chdtrc(informative.sum(), statistic)))


@attrs.frozen
class MeanAbsoluteError(msbench.Metric):
    """The mean distance between estimate and truth."""

    def measure(self, batch: msbench.Batch) -> np.ndarray:
        return np.abs(batch.error)

    def summarise(self, totals: msbench.Totals) -> tuple[np.ndarray, np.ndarray]:
        return totals.measured.mean, totals.measured.mean_mcse
