"""The tables that follow from a group's accumulated state: truth, metrics and occupancy."""

from typing import Any

import numpy as np

from msbench.core.arrays import Floats
from msbench.core.batch import Totals
from msbench.core.calls import call, expect_shape
from msbench.core.errors import ConfigError
from msbench.core.moments import Moments
from msbench.store.files import read_table
from msbench.store.tables import Axis, tabulate
from msbench.store.units import Unit
from msbench.store.writer import Writer
from msbench.study.plan import Cell, Group
from msbench.study.schedule import measures
from msbench.study.truth import Truth, true_values


def _axes(group: Group, truth: Truth, times: Floats) -> list[Axis]:
    states = group.scenario.space.states
    return [{"from_state": [states[h] for h in truth.origins]}, {"to_state": states}, {"time": times}]


def _curves(values: Floats) -> Floats:
    """From (origins, times, states) to the order of a table's rows."""
    return values.transpose(0, 2, 1)


def load_truths(group: Group, writer: Writer) -> dict[str, Truth]:
    """Each start time's truth by its unit's key, read from the store or else computed and stored."""
    truths = {key: _read_truth(group, unit, writer) for key, (unit, _) in group.truths.items()}
    needed = {
        key: (float(unit.start_time or 0), times) for key, (unit, times) in group.truths.items() if not truths[key]
    }
    for cell in group.cells.values():
        needed |= {cell.truth.key + name: (cell.start, times) for name, (_, times) in cell.kept.items()}
    job = group.job
    computed = true_values(group.scenario, group.name, list(needed.values()), job.truth, job.truth_paths, job.seed)
    for key, truth in zip(needed, computed, strict=True):
        truths[key] = truth
        if key in group.truths:
            unit, times = group.truths[key]
            values = {"probability": _curves(truth.probability), "std_error": _curves(np.sqrt(truth.variance))}
            table = tabulate("truth", unit, _axes(group, truth, times), values | {"method": truth.method})
            writer.write_summary(unit, table, 0)
            truths[key] = _read_truth(group, unit, writer)  # so that a resumed run has the very same numbers
    return {key: truth for key, truth in truths.items() if truth}


def _read_truth(group: Group, unit: Unit, writer: Writer) -> Truth | None:
    with writer.locked():
        path = writer.find("truth", unit.key)
        if not path.exists():
            return None
        table, space = read_table(path)[0], group.scenario.space
    origins = np.array([space.index(state) for state in table["from_state"].unique().to_pylist()])
    probability, error = (
        _curves(np.array(table[name]).reshape(origins.size, len(space), -1)).copy()
        for name in ("probability", "std_error")
    )
    return Truth(origins, probability, error**2, table["method"][0].as_py())


def write_summaries(group: Group, truths: dict[str, Truth], writer: Writer) -> None:
    """Bring the group's tables up to its state."""
    with writer.locked():
        done = writer.progress(group.occupancy, with_sums=True)
        if done.sums is not None and writer.summarised(group.occupancy) != done.replicates:
            moments = Moments(done.sums)
            values: dict[str, Any] = {
                "subjects": moments.mean.T,
                "mcse": moments.mean_mcse.T,
                "replicates": done.replicates,
            }
            axes: list[Axis] = [{"state": group.scenario.space.states}, {"time": group.grid}]
            table = tabulate("occupancy", group.occupancy, axes, values)
            writer.write_summary(group.occupancy, table, done.replicates)
        for cell in group.cells.values():
            _write_metrics(group, cell, truths[cell.truth.key], writer)


def _write_metrics(group: Group, cell: Cell, truth: Truth, writer: Writer) -> None:
    done = writer.progress(cell.unit, with_sums=True)
    for unit, metric in cell.metrics.values():
        if done.sums is None or writer.summarised(unit) == done.replicates:
            continue
        own = writer.progress(unit, with_sums=True) if measures(metric) else done
        if own.sums is None or own.replicates != done.replicates:
            continue
        totals = Totals(Moments(done.sums), Moments(own.sums), truth.variance, done.replicates)
        with np.errstate(invalid="ignore", divide="ignore"):
            value, mcse = call(metric, "summarise", totals)
        for what, array in (("a value", value), ("an MCSE", mcse)):
            expect_shape(metric, what, array, truth.probability.shape, "origins, times, states")
        values = {"value": _curves(value), "mcse": _curves(mcse), "n_valid": _curves(totals.measured.n)}
        table = tabulate("metrics", unit, _axes(group, truth, cell.times), values | {"replicates": done.replicates})
        writer.write_summary(unit, table, done.replicates)


def largest_mcse(group: Group, metric: str, writer: Writer) -> float:
    """Over all cells, transitions and times."""
    units = [unit for cell in group.cells.values() for unit, _ in cell.metrics.values()]
    paths = [writer.find("metrics", unit.key) for unit in units if unit.labels["metric"] == metric]
    values = np.concatenate([np.array(read_table(path, ["mcse"])[0]["mcse"]) for path in paths])
    if np.isnan(values).all():
        raise ConfigError(f"{metric} has no MCSE in {group.name}. Choose another target_metric, or more replicates.")
    return float(np.nanmax(values))
