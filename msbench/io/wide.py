"""The wide layout: one row a subject, with a time and a status for each state that can be entered."""

import re

import numpy as np

from msbench.core.arrays import Bools, Floats, Ints
from msbench.core.errors import DataError, warn
from msbench.core.history import CENSORED
from msbench.core.states import MAX_STATES
from msbench.io.layouts import Parsed, Source
from msbench.io.recognition import wide_pairs
from msbench.io.stays import Stays
from msbench.io.table import normal

_TIME_LIKE = re.compile("^time|time$|^t?start|^entry")


def one_row_a_subject(source: Source) -> Parsed:
    """Everyone starts in state 1 at time 0, and is followed to a final state or their largest time."""
    pairs = wide_pairs(list(source.table.frame.columns), source.options)
    if not 1 <= len(pairs) < MAX_STATES:
        raise DataError(
            f"it has {len(pairs)} pairs of time and status columns; give 1 to {MAX_STATES - 1} with --pairs."
        )
    times = np.column_stack(source.times([time for time, _ in pairs], required=False))
    advice = f" (for causes or other codes, give --columns to={pairs[0][1]})" * (len(pairs) == 1)
    happened = np.column_stack([source.status(status, advice) == 1 for _, status in pairs])
    end = np.fmax.reduce(times, axis=1)
    for place, (name, _) in enumerate(pairs):
        needed = happened[:, place] | np.isnan(end) | source.is_filled(name)
        source.fault(f"{name} is missing or not a time", np.isnan(times[:, place]) & needed)
    source.fault("repeats an id", np.bincount(source.subject)[source.subject] > 1)
    last_event = np.where(happened, times, -np.inf).max(axis=1)
    # A state is final if no other event ever follows it, or if follow-up mostly ends with it.
    final = ~(happened & (times < last_event[:, None])).any(axis=0)
    followed_up = (happened & (times < end[:, None])).sum(axis=0)
    final |= 2 * followed_up + 2 < happened.sum(axis=0)
    always_last = followed_up == 0
    # It is not if some are followed up in it, and others who enter it also have an event that ends all follow-up.
    final &= always_last | ~(happened & (happened & always_last).any(axis=1)[:, None]).any(axis=0)
    if not source.options.pairs:  # final states come last, in whatever order the columns are
        order = np.lexsort((always_last & final, final))
        pairs, times, happened = [pairs[k] for k in order], times[:, order], happened[:, order]
        final, always_last = final[order], always_last[order]
    if source.options.absorbing is not None:
        names = source.options.states or [str(number + 1) for number in range(len(pairs) + 1)]
        final = np.array(
            [place + 1 < len(names) and names[place + 1] in source.options.absorbing for place in range(len(pairs))]
        )
    end = np.where((happened & final).any(axis=1), last_event, end)
    tie_order = np.lexsort((always_last & final, final))
    _explain(source, pairs, times, happened, end, tie_order)

    # A last column stands for the end of follow-up.
    when = np.column_stack([np.where(happened, times, np.inf), end])
    when[last_event == end, -1] = np.inf
    columns = np.append(tie_order, len(pairs))
    order = columns[np.argsort(when[:, columns], axis=1, kind="stable")]
    exit = np.take_along_axis(when, order, axis=1)
    target = np.where(order == len(pairs), CENSORED, order + 1)
    origin, entry = (np.column_stack([np.zeros_like(x[:, 0]), x[:, :-1]]) for x in (target, exit))
    used = np.isfinite(exit)
    rows = np.nonzero(used)[0]
    stays = Stays(source.subject[rows], origin[used], target[used], entry[used], exit[used], source.table.rows[rows])
    return Parsed(stays.take(np.argsort(stays.subject, kind="stable")), [str(n + 1) for n in range(len(pairs) + 1)])


def _explain(
    source: Source, pairs: list[tuple[str, str]], times: Floats, happened: Bools, end: Floats, tie_order: Ints
) -> None:
    """Warn of all that the table leaves open."""
    entered = ", ".join(f"{place + 2} by {status}" for place, (_, status) in enumerate(pairs))
    warn(f"States are numbered 1 at the start, then {entered}. --states names them.")
    paired = {column for pair in pairs for column in pair}
    unused = [name for name in source.table.frame.columns if name not in paired and _TIME_LIKE.search(normal(name))]
    if unused:
        warn(f"Not used as times: {', '.join(unused)}. Everyone is followed from time 0, and --pairs adds events.")
    events = np.where(happened, times, np.nan)
    if (tied := (np.diff(np.sort(events, axis=1), axis=1) == 0).any(axis=1)).any():
        order = ", ".join(pairs[place][1] for place in tie_order)
        warn(f"{tied.sum():,} subject(s) have events at one time, taken in the order {order} (see --absorbing).")
    early = ~happened & (times < end[:, None]) & (times > 0)
    for event in events.T:  # a time that another event cut short is no loss to follow-up
        early &= times != event[:, None]
    if early.any():
        warn(
            f"{early.any(axis=1).sum():,} subject(s) are censored for one event before their follow-up ends, first at "
            f"row {source.table.rows[early.any(axis=1)][0]}. They count as at risk of it to the end."
        )
