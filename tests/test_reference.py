"""Against values computed with R's etm, mstate and survival."""

import io

import numpy as np
import pandas as pd
import pytest

import msbench
from msbench.estimators import Hybrid
from msbench.markov_tests import CoxTest, LogRankTest

from support import LABELS, expected, layouts, reference

CASES = {
    "prothr.merge": ("prothr.msdata.csv", "merge"),
    "prothr.drop": ("prothr.msdata.csv", "drop"),
    "frailty": ("frailty.etm.csv", "error"),
    "ebmt3": ("ebmt3.wide.csv", "merge"),
    "sir_cont": ("sir_cont.etm.csv", "merge"),
}
KEYS = ["estimator", "start_time", "from_state", "to_state", "time"]


def history_of(case):
    return msbench.read_history(reference(f"data/{CASES[case][0]}"), zero_length=CASES[case][1])


def assert_matches(found, wanted):
    both = wanted.astype({"start_time": float, "time": float}).merge(
        found, on=KEYS, how="left", suffixes=("_r", ""), validate="1:1"
    )
    for column in ("estimate", "std_error"):
        np.testing.assert_allclose(both[column], both[f"{column}_r"], rtol=0, atol=1e-10)


def estimates_like(data, wanted, **options):
    return msbench.estimate(
        data, ["aj", "lmaj"], wanted["start_time"].unique(), wanted["time"].unique(), **options
    ).to_frame()


@pytest.mark.parametrize("case", CASES)
def test_probabilities_from_the_command_line(cli, case):
    wanted, (file, policy) = expected(f"{case}.probabilities"), CASES[case]
    starts, times = (",".join(map(str, wanted[column].unique())) for column in ("start_time", "time"))
    flags = ["--estimator", "aj,lmaj", "--start", starts, "--times", times, "--zero-length", policy, "--format", "csv"]
    status, out, _ = cli("estimate", reference(f"data/{file}"), *flags)
    assert status == 0
    assert_matches(pd.read_csv(io.StringIO(out), dtype=LABELS), wanted)


def test_r_data_file_keeps_state_names():
    wanted = expected("prothr.merge.probabilities")
    names = {"1": "Normal", "2": "Low", "3": "Death"}
    assert_matches(
        estimates_like(reference("data/prothr.RData"), wanted), wanted.replace({"from_state": names, "to_state": names})
    )


@pytest.mark.parametrize("layout", layouts.LONG)
def test_prothr_in_each_layout(layout):
    wanted = expected("prothr.merge.probabilities")
    assert_matches(estimates_like(layouts.LONG[layout](history_of("prothr.merge")), wanted), wanted)


@pytest.mark.parametrize("policy", ["merge", "drop"])
def test_prothr_shuffled_with_its_stays_of_length_zero(policy):
    wanted, rows = (expected(f"prothr.{policy}.probabilities"), pd.read_csv(reference("data/prothr.msdata.csv")))
    stays = rows.sort_values("status").groupby(["id", "from", "Tstart", "Tstop"]).tail(1)
    cumulative = stays.assign(to=stays["to"].astype(str).where(stays["status"] == 1, "cens"), time=stays["Tstop"])
    for frame in (rows, cumulative[["id", "from", "to", "time"]]):
        assert_matches(estimates_like(frame.sample(frac=1, random_state=0), wanted, zero_length=policy), wanted)


def test_hybrid_with_fixed_transitions():
    for chosen, wanted in expected("frailty.hybrid").groupby("landmarked"):
        estimator = {"fixed": Hybrid(landmarked=chosen.split())}
        found = msbench.estimate(
            history_of("frailty"), estimator, wanted["start_time"].unique(), wanted["time"].unique()
        )
        assert_matches(found.to_frame(), wanted.assign(estimator="fixed"))


@pytest.mark.parametrize("case", ["frailty", "prothr.drop"])
def test_cox(case):
    history = history_of(case)
    for row in expected(f"{case}.cox").itertuples():
        transition = history.space.transition_index((row.from_state, row.to_state))
        result = CoxTest(ties=row.ties).test(history, row.start_time, transition)
        found = result.details["coefficient"], result.statistic, result.p_value
        assert found == pytest.approx((row.coefficient, row.statistic, row.p_value), abs=1e-6)


@pytest.mark.parametrize("case", ["frailty", "prothr.drop"])
def test_log_rank(case):
    history, draws = history_of(case), 20_000
    for pair, wanted in expected(f"{case}.logrank").groupby(["from_state", "to_state"]):
        test = LogRankTest(draws=draws, grid=wanted["grid_time"], min_weight=0, strict=True)
        trace = test.trace(history, 0, history.space.transition_index(pair))
        np.testing.assert_allclose(trace.z[0], wanted["z_state_1"], rtol=0, atol=1e-8)
        np.testing.assert_allclose(trace.chi_square, wanted["chi_square"], rtol=0, atol=1e-8)
        ours, theirs = (
            test.test(history, 0, history.space.transition_index(pair)).p_value,
            wanted["p_value_of_max"].iloc[0],
        )
        assert abs(ours - theirs) <= 4 * np.sqrt(ours * (1 - ours) * (1 / 2000 + 1 / draws))


def test_exact_truth():
    for (name, start), wanted in expected("settings.truth").groupby(["scenario", "start_time"]):
        times = np.unique(wanted["time"])
        values = msbench.load_plugin("scenario", name).true_probabilities(start, times)
        found = values[
            wanted["from_state"].astype(int) - 1, times.searchsorted(wanted["time"]), wanted["to_state"].astype(int) - 1
        ]
        np.testing.assert_allclose(found, wanted["probability"], rtol=0, atol=1e-5)


@pytest.mark.parametrize(("clock", "setting"), [("forward", "markov"), ("reset", "semi_markov")])
def test_fit_to_prothr_gives_the_papers_settings(clock, setting):
    fitted, paper = (msbench.fit_scenario(history_of("prothr.drop"), clock), msbench.load_plugin("scenario", setting))
    for ours, theirs in zip(fitted.baselines, paper.baselines, strict=True):
        assert (ours.a, ours.b) == pytest.approx((theirs.a, theirs.b), rel=5e-4)
    assert fitted.initial == pytest.approx(paper.initial, abs=5e-5)
