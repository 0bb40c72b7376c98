"""Files of any kind as a `Table`. None is read in a way that could run code."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from msbench.core.errors import DataError, MsbenchError, unknown
from msbench.io.delimited import read_delimited
from msbench.io.options import MAX_BYTES, Options
from msbench.io.table import HEADER_WITHIN, Table, find_header, header_score, make_table, note_title
from msbench.io.values import to_text

_COMPRESSED: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"BZh": bz2, b"\xfd7zXZ": lzma}
_STATISTICAL = {".dta": "dta", ".sav": "sav", ".zsav": "sav", ".por": "por", ".sas7bdat": "sas7bdat", ".xpt": "xport"}


def load_table(source: Any, options: Options, known: Collection[str]) -> Table:
    """`known` holds the column names by which a header is recognised."""
    if isinstance(source, pd.DataFrame):
        named = [name for name in source.index.names if name is not None and name not in source.columns]
        return make_table(source.reset_index(named) if named else source)
    if isinstance(source, np.ndarray) and source.dtype.names:
        return make_table(_survival_array(source))
    if not isinstance(source, str | Path):
        raise DataError(f"it is a {type(source).__name__}; give a file name, a DataFrame or a structured array.")
    path = Path(source).expanduser()
    try:
        return _read_file(path, options, known)
    except (MsbenchError, MemoryError):
        raise
    except OSError as error:
        raise DataError(f"{error.strerror or error}.") from None
    except Exception as error:  # each library has errors of its own for a damaged file
        raise DataError(f"it is damaged, or not the kind of file it seems ({type(error).__name__}: {error}).") from None


def _survival_array(array: np.ndarray) -> pd.DataFrame:
    """scikit-survival's (event, time). An event of 0 or False is censoring, and 1, 2, ... are causes."""
    names = array.dtype.names or ()
    if len(names) != 2:
        return pd.DataFrame(array)
    event = array[names[0]]
    if event.dtype.kind not in "biu":
        raise DataError(f"its first field, {names[0]}, must be the event indicator.")
    target = np.where(event == 0, "cens", "event" if event.dtype == bool else event.astype(str))
    return pd.DataFrame({"id": np.arange(len(array)) + 1, "from": "event-free", "to": target, "time": array[names[1]]})


def _content(path: Path) -> bytes:
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1) if path.stat().st_size <= MAX_BYTES else None
    for mark, library in _COMPRESSED.items():
        if content and content.startswith(mark):
            with library.open(io.BytesIO(content)) as unpacked:
                content = unpacked.read(MAX_BYTES + 1)
            break
    if content is None or len(content) > MAX_BYTES:
        raise DataError(f"it holds more than the limit of {MAX_BYTES:,} bytes.")
    return content


def _read_file(path: Path, options: Options, known: Collection[str]) -> Table:
    content, suffix = _content(path), path.suffix.lower()
    if content.startswith(b"PAR1"):
        return load_table(pd.read_parquet(io.BytesIO(content), dtype_backend="numpy_nullable"), options, known)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _excel(content, options, known)
    if suffix in (".rdata", ".rda", ".rds") or content.startswith((b"RDX2\n", b"RDX3\n")):
        return _r(content, options)
    if suffix in _STATISTICAL:
        return _statistical(path, _STATISTICAL[suffix], options)
    if suffix in (".pkl", ".pickle", ".joblib"):
        raise DataError("opening a pickle can run code. Save the table as CSV or Parquet.")
    return read_delimited(content, options, known)


def _choose(candidates: Mapping[str, Any], likely: list[str], options: Options, what: str) -> Any:
    if options.table is not None:
        if options.table not in candidates:
            raise unknown(what, options.table, candidates)
        return candidates[options.table]
    if not candidates:
        raise DataError(f"it holds no {what}.")
    if len(likely or candidates) > 1:
        raise DataError(f"it holds more than one {what}: {', '.join(likely or candidates)}. Choose with --table.")
    return candidates[next(iter(likely or candidates))]


def _excel(content: bytes, options: Options, known: Collection[str]) -> Table:
    if content.startswith(b"PK"):
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(item.file_size for item in archive.infolist()) > MAX_BYTES:
                raise DataError(f"it unpacks to more than the limit of {MAX_BYTES:,} bytes.")
            if "xl/workbook.xml" not in archive.namelist():
                raise DataError("it is a zip archive but no Excel workbook. Unpack it, or save it as .xlsx or CSV.")
    sheets = pd.read_excel(io.BytesIO(content), sheet_name=None, header=None, dtype=object, na_filter=False)
    sheets = {str(name): sheet for name, sheet in sheets.items() if not sheet.empty}
    likely = [
        name
        for name, sheet in sheets.items()
        if any(header_score(row, known) >= 2 for row in sheet.head(HEADER_WITHIN).to_numpy())
    ]
    sheet = _choose(sheets, likely, options, "sheet")
    head = sheet.head(HEADER_WITHIN).to_numpy().tolist()
    header = find_header(head, known)
    note_title(head[:header])
    return make_table(sheet.iloc[header + 1 :].set_axis(head[header], axis=1), header + 2)


def _r(content: bytes, options: Options) -> Table:
    from msbench.io import r_files  # its library takes a while to import

    frame = _choose(r_files.data_frames(content), [], options, "data frame")
    return r_files.to_table(frame, options.encoding or "utf-8")


def _statistical(path: Path, kind: str, options: Options) -> Table:
    import pyreadstat

    settings = {"encoding": options.encoding} if options.encoding else {}
    frame, meta = getattr(pyreadstat, f"read_{kind}")(str(path), **settings)
    for column, stored in meta.readstat_variable_types.items():
        if stored == "float":
            frame[column] = frame[column].astype(np.float32)
    labels = {
        column: {to_text(code): str(name).strip() for code, name in names.items()}
        for column, names in meta.variable_value_labels.items()
    }
    return make_table(frame, value_labels=labels)
