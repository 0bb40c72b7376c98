"""Columns of times, which may be dates, and ties that rounding has split."""

import datetime
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from msbench.core.arrays import Floats, Ints
from msbench.core.errors import ConfigError, DataError, warn
from msbench.io.options import Options
from msbench.io.table import Table, normal
from msbench.io.values import MISSING, coded, numbers

_DATE = re.compile(r"\d{1,4}([-/.])\d{1,2}\1\d{2,4}([ T].*)?|\d{1,2}[- ]?[A-Za-z]{3}[- ]?\d{2,4}")
_FORMATS: tuple[str, ...] = ("%Y/%m/%d", "%d%b%Y", "%d-%b-%Y", "%d %b %Y")
_FORMATS += tuple(f"{a}{mark}{b}{mark}%Y" for mark in "/.-" for a, b in (("%d", "%m"), ("%m", "%d")))
_DAY = pd.Timedelta(days=1)


def read_times(table: Table, columns: Sequence[pd.Series], subject: Ints, options: Options) -> list[Floats]:
    """The columns as numbers, NaN where there is none. Dates become days since `time_origin`."""
    columns = [column / _DAY if column.dtype.kind == "m" else column for column in columns]
    if any(map(_holds_dates, columns)):
        return _days(table, columns, subject, options)
    if options.time_origin is not None:
        raise DataError("--time-origin applies to dates, but its times are numbers.")
    return numbers(columns, options.decimal, table.point_may_group)


def _holds_dates(column: pd.Series) -> bool:
    if pd.api.types.is_numeric_dtype(column):
        return False
    head = [value for value in column.head(200).dropna() if str(value).casefold() not in MISSING]
    dates = sum(isinstance(value, datetime.date) or bool(_DATE.fullmatch(str(value))) for value in head)
    return dates > len(head) / 2


def _days(table: Table, columns: Sequence[pd.Series], subject: Ints, options: Options) -> list[Floats]:
    origin = options.time_origin
    if origin is None:
        raise DataError(
            "its times are dates. Say where time 0 lies with --time-origin: a date, a column of dates, "
            "or 'first' for each subject's first date."
        )
    named = [name for name in table.frame.columns if normal(name) == normal(origin)]
    days = _parse_dates([*columns, *(table.frame[name] for name in named[:1])], options.date_format)
    if named:
        zero = days.pop()
    elif origin == "first":
        zero = pd.Series(np.fmin.reduce(days)).groupby(subject).transform("min").to_numpy()
    else:
        zero = _parse_dates([pd.Series([str(origin)])], "ISO8601")[0]
        if np.isnan(zero).any():
            raise ConfigError(f"The time origin '{origin}' is not a column, 'first', or a date such as 2020-01-31.")
    warn(f"Dates were turned into days since {'the first of each subject' if origin == 'first' else origin}.")
    return [(seconds - zero) / 86400 for seconds in days]


def _parse_dates(columns: Sequence[pd.Series], date_format: str | None) -> list[Floats]:
    """Seconds since 1970."""
    parts = [coded(column) for column in columns]
    texts = pd.Series([text for _, distinct in parts for text in distinct], dtype=object)
    texts = texts.where(texts.str.len() > 5)  # a bare number would be taken for a year
    readings = []
    for pattern in [date_format] if date_format else ["ISO8601", *_FORMATS]:
        try:
            dates = pd.to_datetime(texts, format=pattern, errors="coerce", utc=True)
        except ValueError as error:
            raise ConfigError(f"The date format {pattern} is not valid: {error}") from None
        readings.append((dates - pd.Timestamp(0, tz="UTC")).dt.total_seconds().to_numpy(dtype=float))
    most = max(np.isfinite(reading).sum() for reading in readings)
    best = [reading for reading in readings if np.isfinite(reading).sum() == most]
    if texts.notna().any() and not (most or date_format):
        raise DataError(f"the date {texts.dropna().iloc[0]} has an unknown form. Give --date-format, such as %d/%m/%y.")
    if any(not np.array_equal(reading, best[0], equal_nan=True) for reading in best):
        raise DataError("its dates may have the day or the month first. Give --date-format, such as %d/%m/%Y.")
    offsets = np.cumsum([0, *(len(distinct) for _, distinct in parts)])
    return [best[0][offset + codes] for offset, (codes, _) in zip(offsets, parts, strict=False)]


def join_ties(columns: Sequence[Floats], tolerance: float) -> list[Floats]:
    """Make times that differ by a relative `tolerance` or less all the smallest of them."""
    distinct = np.unique(np.concatenate(columns))
    distinct = distinct[np.isfinite(distinct)]
    near = np.diff(distinct) <= tolerance * np.abs(distinct[1:])
    if not near.any():
        return list(columns)
    warn(f"{near.sum():,} time(s) differ from another only by rounding, and are tied (--tie-tolerance 0 keeps them).")
    leaders = distinct[np.append(True, ~near)]
    joined = [column.copy() for column in columns]
    for times in joined:
        moved = pd.Index(times).isin(distinct[1:][near])
        times[moved] = leaders[np.searchsorted(leaders, times[moved]) - 1]
    return joined
