"""From the rows of each long layout to stays."""

import attrs
import numpy as np

from msbench.core.arrays import Bools, Floats, Ints
from msbench.core.errors import DataError, warn
from msbench.core.history import CENSORED
from msbench.io.faults import Faults
from msbench.io.labels import CENSORING_WORDS, censoring_codes, event_indicator, read_labels
from msbench.io.options import Options
from msbench.io.stays import Stays, in_order
from msbench.io.table import Table
from msbench.io.times import join_ties, read_times
from msbench.io.values import MISSING, coded, label_of

INITIAL_STATE = "(s0)"  # survival's name for the state before any event


@attrs.frozen(eq=False)
class Source:
    """A table on its way to stays. `roles` gives the column for each role."""

    table: Table
    layout: str
    roles: dict[str, str]
    subject: Ints
    options: Options
    faults: Faults

    def fault(self, what: str, where: Bools) -> None:
        self.faults.add(what, where, self.subject, self.table.rows)

    def times(self, columns: list[str], *, required: bool = True) -> list[Floats]:
        values = read_times(self.table, [self.table.frame[name] for name in columns], self.subject, self.options)
        for name, times in zip(columns, values, strict=True):
            self.fault(f"{name} is missing or not a time", np.isnan(times) & required)
            self.fault(f"{name} is infinite", np.isinf(times))
            self.fault(f"{name} is negative", (times < 0) & np.isfinite(times))
        return join_ties(values, self.options.tie_tolerance)

    def span(self) -> list[Floats]:
        entry, exit = self.times([self.roles["entry"], self.roles["exit"]])
        self.fault(f"{self.roles['exit']} is before {self.roles['entry']}", (exit < entry) & (exit >= 0))
        return [entry, exit]

    def require_label(self, role: str, codes: Ints, labels: list[str]) -> None:
        self.fault(f"{self.roles[role]} is missing", codes == labels.index(""))

    def is_filled(self, column: str) -> Bools:
        codes, texts = coded(self.table.frame[column])
        return np.array([text.casefold() not in MISSING for text in texts])[codes]

    def status(self, column: str, advice: str = "") -> Ints:
        status = event_indicator(self.table, column)
        self.fault(f"{column} is not 0 or 1{advice}", status < 0)
        return status


@attrs.frozen(eq=False)
class Parsed:
    """Ordered stays, their labels, and the moves that the table lists as possible, if it does."""

    stays: Stays
    labels: list[str]
    possible: set[tuple[int, int]] | None = None


def one_row_a_move(source: Source) -> Parsed:
    """mstate and msset: a stay has a row for each transition that could have ended it."""
    (origin, target), labels = read_labels(source.table, [source.roles["from"], source.roles["to"]], source.options)
    source.require_label("from", origin, labels)
    status = source.status(source.roles["status"])
    target = _without_censoring_codes(source, labels, origin, target, status)
    entry, exit = source.span()
    rows = Stays(source.subject, origin, target, entry, exit, source.table.rows)
    order = np.lexsort((rows.target, rows.origin, rows.exit, rows.entry, rows.subject))
    rows, happened = rows.take(order), status[order] == 1
    same = rows.follows
    for column in (rows.origin, rows.entry, rows.exit):
        same &= column == np.roll(column, 1)
    source.faults.add("repeats another row", same & (rows.target == np.roll(rows.target, 1)), rows.subject, rows.row)
    number = np.cumsum(~same) - 1
    twice = (np.bincount(number, happened) > 1)[number] & happened
    source.faults.add("is one of several transitions that end one stay", twice, rows.subject, rows.row)
    stays = rows.take(~same)
    stays.target[:] = CENSORED
    stays.target[number[happened]] = rows.target[happened]
    pairs = np.unique((rows.origin * len(labels) + rows.target)[rows.target != CENSORED])
    lacking = np.bincount(number) < np.bincount(pairs // len(labels), minlength=len(labels))[stays.origin]
    if lacking.any() and not source.faults.lines:
        warn(
            f"{lacking.sum():,} stay(s) lack a row for some transition out of their state, first at row "
            f"{stays.row[lacking].min()}. They count as at risk of every transition."
        )
    return Parsed(in_order(stays), labels, {divmod(int(pair), len(labels)) for pair in pairs})


def _without_censoring_codes(source: Source, labels: list[str], origin: Ints, target: Ints, status: Ints) -> Ints:
    """Beside a status of 0, the next state may be empty or a code for censoring, which is then no state."""
    words = {label_of(code).casefold() for code in source.options.censored or CENSORING_WORDS} - {"none"}
    codes = [code for code, label in enumerate(labels) if label.casefold() in words and code not in origin]
    if "0" in labels and source.options.censored is None:
        zero = labels.index("0")
        if zero not in origin and zero in target and not (status[target == zero] == 1).any():
            warn("A next state of 0, never with a status of 1, was read as censoring. --censored none keeps it.")
            codes.append(zero)
    no_state = np.isin(target, [*codes, labels.index("")])
    source.fault(
        f"{source.roles['to']} is missing or censored, but the status is 1 (see --censored)", no_state & (status == 1)
    )
    return np.where(no_state, CENSORED, target)


def _stay_targets(source: Source, labels: list[str], origin: Ints, target: Ints) -> Ints:
    if "status" in source.roles:
        status = source.status(source.roles["status"])
        return np.where(status == 1, _without_censoring_codes(source, labels, origin, target, status), CENSORED)
    censoring = censoring_codes(source.layout, labels, origin, target, source.options)
    column = source.table.frame[source.roles["to"]]
    if source.layout == "counting" and not censoring and source.options.censored is None and column.dtype == "category":
        raise DataError(
            f"survival takes a factor's first level, {column.cat.categories[0]}, for censoring. "
            "Confirm that with --censored, or give --censored none."
        )
    target = np.where(np.isin(target, censoring), CENSORED, target)
    source.require_label("to", target, labels)
    return target


def one_row_a_stay(source: Source) -> Parsed:
    """etm, pymsm and survival's counting process."""
    roles = source.roles
    codes, labels = read_labels(source.table, [roles[role] for role in ("from", "to") if role in roles], source.options)
    if "from" not in roles:
        warn(f"No column gives the state at entry, so everyone starts in one state, {INITIAL_STATE}.")
        labels.append(INITIAL_STATE)
    if "id" not in roles:
        warn("No column gives an id, so each row is one subject.")
    origin = codes[0] if "from" in roles else np.full(source.subject.size, len(labels) - 1)
    target = _stay_targets(source, labels, origin, codes[-1])
    if "from" in roles:
        source.require_label("from", origin, labels)
    entry, exit = source.times([roles["time"]]) * 2 if "time" in roles else source.span()
    stays = in_order(Stays(source.subject, origin, target, entry, exit, source.table.rows))
    if "time" in roles:
        stays = stays._replace(entry=np.where(stays.follows, np.roll(stays.exit, 1), 0.0))
    return Parsed(stays if "from" in roles else _carry_states(stays), labels)


def _carry_states(stays: Stays) -> Stays:
    """Each row begins in the state of the subject's latest event."""
    known = ~stays.follows | (np.roll(stays.target, 1) != CENSORED)
    origin = np.where(stays.follows, np.roll(stays.target, 1), stays.origin)
    return stays._replace(origin=origin[np.maximum.accumulate(np.where(known, np.arange(known.size), 0))])


def one_row_a_visit(source: Source) -> Parsed:
    warn("Visit times were taken as the exact times of transitions. If states were only seen at visits, estimates lag.")
    (state,), labels = read_labels(source.table, [source.roles["state"]], source.options)
    (time,) = source.times([source.roles["time"]])
    visits = Stays(source.subject, state, state, time, time, source.table.rows)
    visits = visits.take(np.lexsort((time, source.subject)))
    follows, last = visits.follows, visits.is_last
    censoring = censoring_codes("visits", labels, visits.origin[~last], visits.origin, source.options)
    censored = np.isin(visits.origin, censoring)
    source.require_label("state", np.where(np.isin(state, censoring), CENSORED, state), labels)
    source.faults.add("marks censoring, but is not the last visit", censored & ~last, visits.subject, visits.row)
    if (follows & (np.diff(visits.row, prepend=0) < 0)).any():
        tied = follows & (visits.exit == np.roll(visits.exit, 1)) & (visits.origin != np.roll(visits.origin, 1))
        what = "has the time of another visit but another state, and unsorted rows do not say which came first"
        source.faults.add(what, tied, visits.subject, visits.row)
    stays = visits._replace(
        origin=np.roll(visits.origin, 1),
        target=np.where(censored, CENSORED, visits.target),
        entry=np.roll(visits.exit, 1),
    )
    return Parsed(stays.take(follows), labels)
