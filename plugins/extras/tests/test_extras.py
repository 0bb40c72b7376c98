import numpy as np
import pytest

import msbench
from msbench.estimators import Hybrid
from msbench.markov_tests import LogRankTest
from msbench.testing import parametrize_with_checks


@parametrize_with_checks(["five_states", "landmark_logrank", "mae"])
def test_conforms(check):
    check()


def test_the_statistic_is_the_built_in_one_at_the_start_time():
    history = msbench.load_plugin("scenario", "five_states").simulate(600, np.random.default_rng(0))
    built_in = LogRankTest(grid=[], include_start=True, min_weight=0)
    for transition in range(len(history.space.transitions)):
        found = msbench.load_plugin("test", "landmark_logrank").test(history, 300, transition)
        assert found.statistic == pytest.approx(built_in.test(history, 300, transition).statistic)


def test_all_three_in_one_study(tmp_path):
    hybrid = {"at_landmark": Hybrid("landmark_logrank")}
    keys = {"start_time": 300, "times": [900], "replicates": 20, "n_jobs": 1, "store": tmp_path, "keep_times": [900]}
    store = msbench.run(scenario="five_states", estimator=hybrid, test="landmark_logrank", metric="mae", **keys)
    kept = store.estimates().eval("error = abs(estimate - truth)").groupby(["from_state", "to_state"], sort=False)
    assert store.metrics()["value"].tolist() == pytest.approx(kept["error"].mean().tolist())
