"""The data frames in R's .RData and .rds files, with their value labels and mstate's transition matrix."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from rdata import conversion, parser

from msbench.core.errors import warn
from msbench.io.table import Table, make_table
from msbench.io.values import to_text


class _Frame(NamedTuple):
    columns: Mapping[str, Any]
    attributes: Mapping[str, Any]


def data_frames(content: bytes) -> dict[str, parser.RObject]:
    """Not yet converted: a workspace may also hold functions and other things that cannot be."""
    is_workspace = content.startswith(b"RD")
    with warnings.catch_warnings(action="ignore"):
        root = parser.parse_data(content, extension=".rda" if is_workspace else ".rds").object
    if is_workspace:
        objects = dict(_pairs(root))
    elif root.info.type == parser.RObjectType.VEC and not _is_data_frame(root):
        names = _attribute(root, "names") or [str(place + 1) for place in range(len(root.value))]
        objects = dict(zip(names, root.value, strict=True))
    else:
        objects = {"data": root}
    return {name: value for name, value in objects.items() if _is_data_frame(value)}


def _pairs(node: parser.RObject | None) -> Iterator[tuple[str, parser.RObject]]:
    while node is not None and node.tag is not None:
        yield str(conversion.convert(node.tag, default_encoding="utf-8")), node.value[0]
        node = node.value[1]


def _attribute(value: parser.RObject, name: str, encoding: str = "utf-8") -> list[str]:
    found = dict(_pairs(value.attributes)).get(name)
    return [] if found is None else list(map(str, conversion.convert(found, default_encoding=encoding)))


def _is_data_frame(value: parser.RObject) -> bool:
    return value.info.type == parser.RObjectType.VEC and "data.frame" in _attribute(value, "class")


def _value_labels(frame: parser.RObject, encoding: str) -> dict[str, dict[str, str]]:
    """The package haven keeps those of Stata, SAS and SPSS as a named vector of codes."""
    found = {}
    for name, column in zip(_attribute(frame, "names", encoding), frame.value, strict=False):
        codes = dict(_pairs(column.attributes)).get("labels")
        if codes is not None and (labels := _attribute(codes, "names", encoding)):
            values = np.asarray(conversion.convert(codes, default_encoding=encoding)).tolist()
            found[name.strip()] = {to_text(code): label.strip() for code, label in zip(values, labels, strict=True)}
    return found


def _dates(days: Any, _: Any) -> Any:
    return pd.to_datetime(np.ma.filled(np.ma.asarray(days, float), np.nan), unit="D")


def to_table(data_frame: parser.RObject, encoding: str) -> Table:
    constructors = {**conversion.DEFAULT_CLASS_MAP, "data.frame": _Frame, "Date": _dates}
    constructors["POSIXct"] = lambda seconds, _: pd.to_datetime(np.asarray(seconds), unit="s")
    with warnings.catch_warnings(action="ignore"):  # about classes, such as msdata, that are plain data frames
        columns, attributes = conversion.convert(data_frame, constructors, default_encoding=encoding)
    flat = {name: column for name, column in columns.items() if getattr(column, "ndim", 0) == 1}
    if nested := [name for name in columns if name not in flat]:
        warn(f"Left out column(s) that hold a matrix or a list: {', '.join(nested)}.")
    frame = conversion.dataframe_constructor(flat, attributes)
    details: dict[str, Any] = {"value_labels": _value_labels(data_frame, encoding)}
    matrix = attributes.get("trans")
    if hasattr(matrix, "coords") and matrix.coords:
        states = details["states"] = tuple(map(str, matrix.coords[matrix.dims[0]].values))
        allowed = np.nan_to_num(np.asarray(matrix.values, float)) > 0
        details["transitions"] = tuple((states[h], states[j]) for h, j in np.argwhere(allowed))
    return make_table(frame, **details)
