"""Small samples worked in exact fractions."""

import math
from fractions import Fraction as F

import numpy as np
import pytest

import msbench
from msbench.estimators import AalenJohansen, Hybrid, LandmarkAalenJohansen
from msbench.markov_tests import CoxTest, LogRankTest

SPACE = msbench.StateSpace("abc", ["a>b", "a>c", "b>a", "b>c"])
# Shuffled, with a tie at 2, a censoring at an event time, and an entry at an event time.
FIVE = msbench.EventHistory.from_stays(
    [
        (4, "a", "c", 3, 5),
        (1, "b", "c", 2, 4),
        (2, "a", "c", 0, 2),
        (5, "a", None, 2, 6),
        (3, "a", None, 0, 2),
        (4, "b", "a", 0, 3),
        (1, "a", "b", 0, 2),
    ],
    SPACE,
)


def exactly(*rows):
    return pytest.approx(np.array(rows, dtype=float), abs=1e-15)


def test_aalen_johansen():
    result = AalenJohansen().estimate(FIVE, 0, 0, [1.9, 2, 3, 4, 5])
    third = F(1, 3)
    assert result.probability == exactly(
        [1, 0, 0], [third, third, third], [F(1, 2), F(1, 6), third], [F(1, 2), 0, F(1, 2)], [F(1, 4), 0, F(3, 4)]
    )
    # At 3: var(a + b/2) = 2/27 + 1/54 - 1/27, and the step adds (1/3)**2 * (1/2)(1/2)/2.
    assert result.variance[1:3] == exactly([F(2, 27)] * 3, [F(1, 18) + F(1, 72), F(1, 54) + F(1, 72), F(2, 27)])
    assert result.increments.cumulative([5], 4) == exactly([third, third + F(1, 2), F(1, 2), 1])


def test_events_at_the_start_time_are_past():
    assert LandmarkAalenJohansen().estimate(FIVE, 2, 1, [3, 4]).probability == exactly(
        [F(1, 2), F(1, 2), 0], [F(1, 2), 0, F(1, 2)]
    )


def test_landmark_subjects_count_for_every_transition():
    assert LandmarkAalenJohansen().estimate(FIVE, 0, 0, [3, 4]).probability == exactly(
        [F(1, 3)] * 3, [F(1, 3), 0, F(2, 3)]
    )


def test_a_set_of_origins_is_mixed_as_observed():
    assert LandmarkAalenJohansen().estimate(FIVE, 0, (0, 1), [0, 2]).probability == exactly(
        [F(3, 4), F(1, 4), 0], [F(1, 4), F(1, 2), F(1, 4)]
    )


def test_tied_hybrid_increments_are_scaled_to_one():
    stays = [(1, "a", "b", 0, 2), (2, "b", "a", 0, 1), (2, "a", "c", 1, 2)]
    result = Hybrid(landmarked=["a>b"]).estimate(msbench.EventHistory.from_stays(stays, SPACE), 0, 0, [2])
    assert result.probability == exactly([0, F(2, 3), F(1, 3)])
    assert "scaled to 1" in result.notes[0]


def test_an_empty_landmark_set_is_undefined():
    with pytest.raises(msbench.UndefinedEstimate, match="nobody is in state b at time 4"):
        LandmarkAalenJohansen().estimate(FIVE, 4, 1, [5])


THREE = msbench.EventHistory.from_stays(
    [(1, "a", "c", 0, 3), (2, "b", "a", 0, 1), (2, "a", "c", 1, 2), (3, "b", "a", 0, 1), (3, "a", None, 1, 4)], SPACE
)


def test_cox():
    # With u = exp(beta), the likelihood is u / (1 + 2u) / (1 + u), which is largest at u**2 = 1/2.
    u = math.sqrt(0.5)
    result = CoxTest().test(THREE, 0, 1)
    assert result.statistic == pytest.approx(math.log(u) * math.sqrt(2 * u / (1 + 2 * u) ** 2 + u / (1 + u) ** 2))


def test_log_rank():
    # Group a has scores -1/3 and 1/2, and variances 2/9 and 1/4.
    result = LogRankTest(grid=[0.5], min_weight=0).test(THREE, 0, 1)
    assert result.statistic == pytest.approx(float(F(1, 36) / F(17, 36)))


@pytest.mark.parametrize(
    ("test", "start", "transition", "reason"),
    [
        (CoxTest(), 3, 1, "no events"),
        (CoxTest(), 0, 2, "does not vary"),
        (CoxTest(), 2, 1, "no maximum"),
        (LogRankTest(), 3, 1, "no events"),
        (LogRankTest(), 0, 1, "no usable grid time"),
    ],
)
def test_a_test_that_cannot_be_computed_says_why_and_keeps_the_transition_markov(test, start, transition, reason):
    decision = Hybrid(test).estimate(THREE, start, 0, [4]).decisions[transition]
    assert reason in decision.test.reason
    assert math.isnan(decision.test.p_value)
    assert not decision.landmarked


class Fixed(msbench.MarkovTest):
    def __init__(self, *p_values):
        self.p_values = p_values

    def test(self, history, start, transition):
        return msbench.TestResult(0, self.p_values[transition])


@pytest.mark.parametrize(
    ("p_values", "landmarked"),
    [
        ((0.01, 0.04, 0.015, 0.03), (True, False, True, False)),
        ((0.02, 0.02, 0.02, 0.02), (False,) * 4),
        ((0.02, math.nan, math.nan, 0.04), (True, False, False, True)),
    ],
)
def test_holm(p_values, landmarked):
    assert Hybrid(Fixed(*p_values), adjust="holm").landmarks(FIVE, 0) == landmarked
