"""`read_history`: any supported table to an `EventHistory`."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from msbench.core import fields
from msbench.core.arrays import Ints
from msbench.core.errors import DataError, warn
from msbench.core.history import CENSORED, EventHistory
from msbench.io import layouts
from msbench.io.containers import load_table
from msbench.io.faults import Faults
from msbench.io.model import Model
from msbench.io.options import Options
from msbench.io.recognition import known_names, recognise
from msbench.io.stays import Stays, check_paths, join_repeats, without_zero_length
from msbench.io.table import Table, normal
from msbench.io.values import MISSING, coded, covariate
from msbench.io.wide import one_row_a_subject

_PARSERS = {"mstate": layouts.one_row_a_move, "visits": layouts.one_row_a_visit, "wide": one_row_a_subject}


def read_history(source: Any, **options: Any) -> EventHistory:
    """Read a file, a DataFrame or a scikit-survival array. Whatever is changed or left out gives a warning.

    Other columns that are constant within each subject become covariates.

    Args:
        layout: mstate, msset, etm, counting, visits, wide or pymsm; by default it is recognised.
        columns: names by role (id, from, to, entry, exit, status, time, state), where they are unusual.
        pairs: for the wide layout, each state's time and status column, as in `["prtime:prstat"]`.
        censored: the codes that mean censoring, or "none".
        states: all labels in order, or names for the codes 1, 2, 3, ...
        absorbing: the absorbing states, or "none"; by default those in which histories end.
        transitions: the possible ones, as in `["1>2", "1>3"]`; by default those seen.
        zero_length: what to do with stays of length zero: merge, drop or error.
        tie_tolerance: times that differ by this share or less are tied.
        time_origin: for dates, time 0: a date, a column of dates, or "first" for each subject's first.
        date_format, decimal, separator, encoding: where the file leaves them in doubt.
        table: the sheet of a workbook, or the data frame of an R file.
    """
    settings = fields.build(Options, options, "read_history")
    try:
        return _read(source, settings)
    except DataError as error:
        raise DataError(f"Cannot read {source if isinstance(source, str | Path) else 'the data'}: {error}") from None


def _read(data: Any, options: Options) -> EventHistory:
    table = load_table(data, options, known_names(options))
    layout, roles = recognise(list(table.frame.columns), options)
    subject, ids = _subjects(table, roles.get("id"))
    source = layouts.Source(table, layout, roles, subject, options, Faults(ids))
    source.fault("the id is missing", np.array([name.casefold() in MISSING for name in ids])[subject])
    parsed = _PARSERS.get(layout, layouts.one_row_a_stay)(source)
    model, stays = Model(parsed, source), parsed.stays
    check_paths(stays, model.absorbing, source.faults)
    if options.zero_length == "error":
        source.faults.add("has length zero", stays.entry == stays.exit, stays.subject, stays.row)
    source.faults.raise_any()
    _note_loose_ends(stays, model)
    stays = join_repeats(without_zero_length(stays, options.zero_length)) if stays.row.size else stays
    present, numbers = np.unique(stays.subject, return_inverse=True)
    if not present.size:
        raise DataError("nobody in it is observed for any length of time.")
    first_row = np.unique(subject, return_index=True)[1]
    if present.size < first_row.size:
        absent = np.setdiff1d(subject, present)
        warn(f"Left out {absent.size:,} subject(s) with no time under observation, first id {ids[absent[0]]}.")
    others = [name for name in table.frame.columns.drop_duplicates(keep=False) if name not in roles.values()]
    covariates = {name: _covariate(table, name, subject, first_row) for name in others if normal(name) != "trans"}
    space, place = model.space(stays)
    return EventHistory(
        space,
        numbers,
        place[stays.origin],
        place[stays.target],
        stays.entry,
        stays.exit,
        ids=tuple(ids[number] for number in present.tolist()),
        covariates={name: values[present] for name, values in covariates.items() if values is not None},
    )


def _subjects(table: Table, column: str | None) -> tuple[Ints, list[str]]:
    """Each row's subject, numbered in the order of their ids, and the ids."""
    if column is None:
        return np.arange(table.rows.size), [str(row) for row in range(1, table.rows.size + 1)]
    values = table.frame[column]
    if values.dtype.kind == "f" and (values.abs() >= 2 ** (np.finfo(str(values.dtype).lower()).nmant + 1)).any():
        raise DataError(f"its ids ({column}) are too long for the number type that holds them. Store them as text.")
    codes, texts = coded(values)
    alphabetical = np.array(sorted(np.flatnonzero(np.bincount(codes)).tolist(), key=texts.__getitem__))
    order = alphabetical[np.argsort(np.array(list(map(len, texts)))[alphabetical], kind="stable")].tolist()
    rank = np.empty(len(texts), dtype=np.int64)
    rank[order] = np.arange(len(order))
    return rank[codes], [texts[code] for code in order]


def _covariate(table: Table, name: str, subject: Ints, first_row: Ints) -> Any:
    column, labels = table.frame[name], table.value_labels.get(name)
    if labels:
        codes, texts = coded(column)
        column = pd.Series(np.array([labels.get(text, text) for text in texts], dtype=object)[codes])
    return covariate(column, subject, first_row)


def _note_loose_ends(stays: Stays, model: Model) -> None:
    entered = stays.is_last & (stays.target != CENSORED) & (stays.target != stays.origin)
    loose = entered & ~np.isin(stays.target, model.absorbing)
    if loose.any():
        warn(
            f"{loose.sum():,} subject(s) are last seen entering a state that is not absorbing, first at row "
            f"{stays.row[loose].min()}. They count as censored at that moment."
        )
