"""An edit to a plugin must change its key, and nothing else may."""

import dataclasses
import importlib
import sys
import types

import attrs
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import msbench
from msbench.study.fingerprints import fingerprint

PLUGIN = """
import functools, numpy as np, msbench
{prelude}
class Guess(msbench.Estimator):
    level = 0
    def estimate(self, history, start, origin, times):
        {body}
        return msbench.Estimate(np.full((len(times), 3), share + self.level))
"""


@attrs.frozen
class Holder(msbench.Estimator):
    value: object

    def estimate(self, history, start, origin, times):
        return msbench.Estimate(np.zeros((len(times), 3)))


@dataclasses.dataclass(slots=True)
class Slotted(msbench.Estimator):
    value: float
    estimate = Holder.estimate


@pytest.mark.parametrize(
    "make",
    [
        lambda x: Holder(stats.beta(x, 9)),
        lambda x: Holder(pd.Series([x])),
        lambda x: Holder(types.SimpleNamespace(a=x)),
        lambda x: Holder(range(x)),
        lambda x: Holder(np.vectorize(lambda y: y * x)),
        lambda x: Holder(stats.norm(x).cdf),
        lambda x: Holder(np.full(3, x)),
        Slotted,
    ],
)
def test_any_kind_of_parameter_counts(make):
    assert fingerprint(make(1))[0] == fingerprint(make(1))[0] != fingerprint(make(2))[0]


def in_notebook(prelude, body):
    cell = {"__name__": "__main__"}
    exec(PLUGIN.format(prelude=prelude, body=body), cell)
    return cell


@pytest.mark.parametrize(
    ("prelude", "body"),
    [
        ("SETTINGS = {'share': X}", "share = SETTINGS['share']"),
        ("@functools.cache\ndef get(): return X", "share = get()"),
        ("class Other:\n  @staticmethod\n  def get(): return X", "share = Other.get()"),
    ],
)
def test_a_notebooks_helpers_count_and_its_other_names_do_not(prelude, body):
    cell, edited = (in_notebook(prelude.replace("X", value), body) for value in ("0.1", "0.9"))
    before = fingerprint(cell["Guess"]())[0]
    cell["level"] = 3
    assert fingerprint(cell["Guess"]())[0] == before != fingerprint(edited["Guess"]())[0]


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    yield lambda name, text: (tmp_path / f"{name}.py").write_text(text)
    for path in tmp_path.glob("*.py"):
        sys.modules.pop(path.stem, None)


@pytest.mark.parametrize(
    ("prelude", "body"), [("import aid", "share = aid.SHARE"), ("", "from aid import SHARE as share")]
)
def test_the_users_other_modules_count(write, prelude, body):
    write("aid", "SHARE = 0.1")
    write("main", PLUGIN.format(prelude=prelude, body=body))
    plugin = importlib.import_module("main").Guess()
    codes = [fingerprint(plugin)[0]]
    write("aid", "SHARE = 0.95")
    codes.append(fingerprint(plugin)[0])
    importlib.reload(sys.modules["aid"])
    assert len({*codes, fingerprint(plugin)[0]}) == 3


def test_a_reloaded_module_reaches_the_workers_and_outdates_every_scenario(write, run):
    def estimate(**keys):
        store = run(estimator=sys.modules["edited"].Guess(), start_time=0, times=[0], test=[], **keys)
        return store.metrics(metric="bias").groupby("scenario")["value"].max().to_dict()

    write("edited", PLUGIN.format(prelude="", body="share = 0.25"))
    importlib.import_module("edited")
    assert estimate(scenario=["markov", "frailty_c"], n_jobs=2) == {"markov": 0.25, "frailty_c": 0.25}
    write("edited", PLUGIN.format(prelude="", body="share = 0.5"))
    with pytest.raises(msbench.PluginError, match="another version"):
        estimate(n_jobs=2)
    importlib.reload(sys.modules["edited"])
    assert estimate(n_jobs=2) == {"frailty_c": 0.5}


def test_namesakes_must_differ_in_a_column(run):
    with pytest.raises(msbench.ConfigError, match="no parameter tells them apart"):
        run(estimator=[Holder(lambda: 1), Holder(lambda: 2)])
    outside = pd.read_parquet(run(estimator=[Holder(1), Holder(2)], metric="bias", replicates=2).path / "metrics")
    assert outside["unit"].nunique() == 2
