import numpy as np
import pytest

import msbench
from msbench.estimators import AalenJohansen, LandmarkAalenJohansen
from msbench.testing import parametrize_with_checks
from msbench_shrinkage import Shrinkage

TIMES = np.array([500.0, 1000, 2500])


@parametrize_with_checks(["shrinkage"])
def test_conforms(check):
    check()


def sample(name, n, seed=0):
    return msbench.load_plugin("scenario", name).simulate(n, np.random.default_rng(seed))


def test_with_everyone_in_the_landmark_set_it_is_aalen_johansen():
    history = sample("frailty_c", 300)
    history = history.select(history.landmark(0, 0))
    ours, theirs = (each.estimate(history, 0, 0, TIMES) for each in (Shrinkage(), AalenJohansen()))
    np.testing.assert_allclose([ours.probability, ours.variance], [theirs.probability, theirs.variance], atol=1e-12)


@pytest.mark.parametrize("name", ["frailty_c", "mixed_c", "pathological", "semi_markov"])
def test_it_tends_to_landmark_aalen_johansen(name):
    history = sample(name, 200_000)
    ours, landmark, markov = (
        each.estimate(history, 245.57, 1, TIMES).probability
        for each in (Shrinkage(), LandmarkAalenJohansen(), AalenJohansen())
    )
    assert np.abs(ours - landmark).max() < np.abs(markov - landmark).max() / 5
