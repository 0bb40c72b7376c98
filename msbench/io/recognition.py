"""Which layout a table has, and which column plays which role."""

import re
from collections.abc import Sequence

from msbench.core.errors import DataError, unknown
from msbench.io.options import Options
from msbench.io.table import normal

_ID = "id subject subjectid patient patientid patid pid ptnum sampleid"
# In order of precedence. Each role has the names that it may have, without case and punctuation.
_SPAN = {"entry": "tstart start entry", "exit": "tstop stop exit"}
_PYMSM_SPAN = {"entry": "timeentrytoorigin", "exit": "timetransitiontotarget"}
_STATES = {"from": "from fromstate", "to": "to tostate"}
_LAYOUTS = (
    ("pymsm", {"id": _ID, "from": "originstate", "to": "targetstate", **_PYMSM_SPAN}),
    ("mstate", {"id": _ID, **_STATES, **_SPAN, "status": "status"}),
    ("counting", {"id": _ID, "from": "istate", "to": "event", **_SPAN}),
    ("etm", {"id": _ID, **_STATES, **_SPAN}),
    ("etm", {"id": _ID, **_STATES, "time": "time"}),
    ("counting", {"id": _ID, "to": "event", "entry": "tstart", "exit": "tstop"}),
    ("visits", {"id": _ID, "time": "time date", "state": "state"}),
    # A role without usual names must be named by the user.
    ("etm", {"id": _ID, **_STATES, "time": "time", "status": ""}),
    ("counting", {"id": _ID, "to": "", "time": "time"}),
    ("counting", {"to": "", "time": "time"}),
)
_SIGNS_OF_CENSORING = {"status", "event", "cens", "censor", "censored", "delta"}
_SIGNS_OF_ORIGIN = {"from", "fromstate", "state", "cstate", "istate"}
_SIGNS_OF_STAYS = {"from", "to", "tstart", "tstop", "entry", "exit", "istate", "state", "trans"}


def known_names(options: Options) -> set[str]:
    usual = {name for _, roles in _LAYOUTS for names in roles.values() for name in names.split()}
    return usual | set(map(normal, options.named_columns))


def find_column(columns: Sequence[str], name: str) -> str | None:
    """Stata's `_status` is preferred to a `status` that was there before it."""
    alike = [column for column in columns if normal(column) == normal(name)]
    found = [column for column in alike if column.startswith("_")] if "_from" in columns else []
    found = found or [column for column in alike if column == name] or alike
    if len(found) > 1:
        raise DataError(f"it has more than one column called {name}: {', '.join(found)}.")
    return found[0] if found else None


def require_column(columns: Sequence[str], name: str) -> str:
    found = name if list(columns).count(name) == 1 else find_column(columns, name)
    if found is None:
        raise unknown("column", name, columns)
    return found


def recognise(columns: Sequence[str], options: Options) -> tuple[str, dict[str, str]]:
    """The layout, and the column for each of its roles."""
    named = {role: require_column(columns, name) for role, name in options.columns.items()}
    if len(set(named.values())) < len(named):
        raise DataError("--columns gives one column two roles.")
    free = [column for column in columns if column not in named.values()]
    wanted = "wide" if options.pairs else {"msset": "mstate"}.get(options.layout, options.layout)
    nearest: list[tuple[int, str]] = []
    candidates = [(layout, roles) for layout, roles in _LAYOUTS if wanted in ("auto", layout)]
    # pymsm and survival have conventions of their own, so their names must be there to be recognised by.
    candidates.sort(key=lambda pair: pair[0] in ("pymsm", "counting") and "to" in named)
    for layout, roles in candidates:
        found = {role: named.get(role) or _first(free, names) for role, names in roles.items()}
        missing = [role for role, column in found.items() if column is None]
        if not missing and set(named) <= set(roles):
            _refuse_leftovers(layout, found, free, options)
            return layout, {role: column for role, column in found.items() if column}
        if missing and all(roles.values()):
            nearest.append((2 * len(missing) - len(roles), f"For the {layout} layout it lacks: {', '.join(missing)}. "))
    stays = _SIGNS_OF_STAYS & set(map(normal, columns))
    if wanted == "wide" or (wanted == "auto" and not stays and wide_pairs(columns, options)):
        if set(named) - {"id"} not in (set(), set() if options.pairs else {"time", "status"}):
            raise DataError(
                f"--columns names {', '.join(named)}, which fits no layout. For the wide one, give --pairs."
            )
        column = named.get("id") or _first(free, _ID)
        return "wide", {"id": column} if column else {}
    raise DataError(
        f"its layout is not clear from its columns ({', '.join(column[:30] for column in columns[:30])}). "
        f"{min(nearest)[1] if nearest else ''}Name columns as in --columns id=patient,entry=t0, or give --pairs."
    )


def _refuse_leftovers(layout: str, found: dict[str, str | None], free: list[str], options: Options) -> None:
    """A table that lacks one column of a richer layout must not pass for a poorer one."""
    left = {normal(column) for column in free if column not in found.values()}
    signs = {"tstart", "tstop", "entry", "exit", "from", "to"} if "time" in found else set()
    signs |= _SIGNS_OF_CENSORING if layout == "etm" and "status" not in found else set()
    signs |= _SIGNS_OF_ORIGIN if layout == "counting" and "from" not in found else set()
    signs |= {"trans"} if layout == "etm" and "entry" in found and normal(found["entry"]) == "tstart" else set()
    if options.layout == "auto" and left & signs:
        raise DataError(
            f"it fits the {layout} layout, which would ignore {', '.join(sorted(left & signs))}. "
            f"Name the missing columns with --columns, or confirm with --layout {layout}."
        )


def _first(columns: Sequence[str], names: str) -> str | None:
    return next(filter(None, (find_column(columns, name) for name in names.split())), None)


def wide_pairs(columns: Sequence[str], options: Options) -> list[tuple[str, str]]:
    """Time and status columns with a common stem: prtime and prstat, time_1 and status_1, rec and rec.s."""
    if options.pairs:
        return [(require_column(columns, time), require_column(columns, status)) for time, status in options.pairs]
    if {"time", "status"} <= set(options.columns):
        return [(require_column(columns, options.columns["time"]), require_column(columns, options.columns["status"]))]
    pairs = []
    for status in columns:
        stem, found = re.subn(r"status|stat$|event$|^event|[._]s$", "", status.casefold(), count=1)
        times = [c for c in columns if c != status and normal(c).replace("time", "", 1) == normal(stem)]
        if found and len(times) == 1:
            pairs.append((times[0], status))
    return pairs
