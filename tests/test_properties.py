"""Properties of the built-in estimators on generated histories. The conformance checks add the general ones."""

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

import msbench
from msbench.estimators import AalenJohansen, Hybrid, LandmarkAalenJohansen
from msbench.markov_tests import CoxTest, LogRankTest
from msbench.testing import histories

from support import layouts

STARTS = st.sampled_from([0.0, 1.0, 2.5, 4.0])
OFFSETS = np.array([0, 1, 2.5, 4, 7.5])


def origins(history, start):
    return [state for state in history.space.transient if state in history.state_at(start)]


@given(histories(), STARTS, st.data())
def test_any_hybrid_gives_probabilities_and_variances(history, start, data):
    hybrid = Hybrid(landmarked=data.draw(st.lists(st.sampled_from(history.space.transitions), unique=True)))
    for origin in origins(history, start):
        result = hybrid.estimate(history, start, origin, start + OFFSETS)
        assert result.probability.min() >= 0
        assert result.variance.min() >= 0
        np.testing.assert_allclose(result.probability.sum(axis=1), 1, atol=1e-12)


@given(histories(), STARTS, st.sampled_from([0, 1, 2.5]))
def test_chapman_kolmogorov(history, start, wait):
    def matrix(begin, end):
        return np.array(
            [AalenJohansen().estimate(history, begin, h, [end]).probability[0] for h in range(len(history.space))]
        )

    np.testing.assert_allclose(matrix(start, start + wait) @ matrix(start + wait, 11), matrix(start, 11), atol=1e-12)


@given(histories(), STARTS)
def test_the_hybrid_spans_both_estimators(history, start):
    for landmarked, plain in (((), AalenJohansen()), (history.space.transitions, LandmarkAalenJohansen())):
        for origin in origins(history, start):
            hybrid = Hybrid(landmarked=landmarked).estimate(history, start, origin, start + OFFSETS)
            sample = history.select(history.landmark(start, origin) | (not landmarked))
            for other in (
                plain.estimate(sample, start, origin, start + OFFSETS),
                AalenJohansen().estimate(sample, start, origin, start + OFFSETS),
            ):
                np.testing.assert_allclose(
                    [hybrid.probability, hybrid.variance], [other.probability, other.variance], atol=1e-12
                )


@given(histories(censoring=False), STARTS)
def test_without_censoring_landmarking_gives_the_observed_share(history, start):
    for origin in origins(history, start):
        members = history.state_at(start) == origin
        result = LandmarkAalenJohansen().estimate(history, start, origin, start + OFFSETS)
        shares = [
            np.bincount(history.state_at(time)[members], minlength=len(history.space)) for time in start + OFFSETS
        ]
        np.testing.assert_allclose(result.probability, np.array(shares) / members.sum(), atol=1e-12)


@given(histories(max_subjects=25), st.randoms())
def test_row_order_ids_and_labels_change_no_p_value(history, random):
    assume(len(history.space) > 2)
    names = dict(zip(history.space.states, random.sample(list("uvwxyz"), len(history.space)), strict=True))
    ids = dict(enumerate(random.sample(range(100), history.n_subjects), 1))
    rows = layouts.etm(history).to_numpy().tolist()
    stays = [
        (ids[name], names[origin], names.get(target), *times)
        for name, origin, target, *times in random.sample(rows, len(rows))
    ]
    pairs = [(names[origin], names[target]) for origin, target in history.space.transitions]
    other = msbench.EventHistory.from_stays(stays, msbench.StateSpace(sorted(names.values()), sorted(pairs)))
    for test in (CoxTest(), LogRankTest(min_weight=0, n_grid=7, draws=100)):
        for place, pair in enumerate(pairs):
            found = test.test(other, 0, other.space.transition_index(pair)).p_value
            assert found == pytest.approx(test.test(history, 0, place).p_value, abs=1e-6, nan_ok=True)


@given(histories(msbench.StateSpace("ab", ["a>b"])))
def test_two_states_agree_with_kaplan_meier(history):
    from sksurv.nonparametric import kaplan_meier_estimator

    times, survival = kaplan_meier_estimator(history.target >= 0, history.exit, history.entry)
    np.testing.assert_allclose(AalenJohansen().estimate(history, 0, 0, times).probability[:, 0], survival, atol=1e-12)


@given(histories(msbench.StateSpace("abc", ["a>b", "a>c"]), late_entry=False, max_subjects=20))
def test_competing_risks_agree_with_cumulative_incidences(history):
    from sksurv.nonparametric import cumulative_incidence_competing_risks

    assume({1, 2} <= set(history.target))
    times, incidence = cumulative_incidence_competing_risks(history.target.clip(0), history.exit)
    np.testing.assert_allclose(
        AalenJohansen().estimate(history, 0, 0, times).probability[:, 1:], incidence[1:].T, atol=1e-12
    )


@given(
    st.lists(st.floats(-1, 1) | st.just(np.nan), min_size=2, max_size=40), st.integers(0, 40), st.sampled_from([0, 1e6])
)
def test_merging_accumulators_equals_one_pass(values, cut, offset):
    column = np.array(values)[:, None] + offset
    known = column[~np.isnan(column)]
    assume(known.size)
    merged = msbench.Moments.of(column[:cut]).merge(msbench.Moments.of(column[cut:]))
    centred = known - offset - (known - offset).mean()
    wanted = [known.size, known.mean(), *((centred**power).sum() for power in (2, 3, 4))]
    np.testing.assert_allclose(merged.sums.ravel(), wanted, rtol=1e-12, atol=1e-13 * (offset + 10))
