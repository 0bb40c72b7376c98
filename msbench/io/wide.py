"""The wide layout: one row a subject, with a time and a status for each state that can be entered."""

import numpy as np

from msbench.core.errors import DataError, warn
from msbench.core.history import CENSORED
from msbench.core.states import MAX_STATES
from msbench.io.layouts import Parsed, Source
from msbench.io.recognition import wide_pairs
from msbench.io.stays import Stays


def one_row_a_subject(source: Source) -> Parsed:
    """Everyone starts in state 1 at time 0, and is followed to a final state or their largest time."""
    pairs = wide_pairs(list(source.table.frame.columns), source.options)
    if not 1 <= len(pairs) < MAX_STATES:
        raise DataError(
            f"it has {len(pairs)} pairs of time and status columns; give 1 to {MAX_STATES - 1} with --pairs."
        )
    times = np.column_stack(source.times([time for time, _ in pairs], required=False))
    happened = np.column_stack([source.status(status) == 1 for _, status in pairs])
    end = np.fmax.reduce(times, axis=1)
    for place, (name, _) in enumerate(pairs):
        needed = happened[:, place] | np.isnan(end) | source.is_filled(name)
        source.fault(f"{name} is missing or not a time", np.isnan(times[:, place]) & needed)
    source.fault("repeats an id", np.bincount(source.subject)[source.subject] > 1)
    last_event = np.where(happened, times, -np.inf).max(axis=1)
    # A state is final if no other event ever follows it, or if follow-up mostly ends with it.
    final = ~(happened & (times < last_event[:, None])).any(axis=0)
    final |= 2 * (happened & (times < end[:, None])).sum(axis=0) + 2 < happened.sum(axis=0)
    if not source.options.pairs:  # final states come last, in whatever order the columns are
        order = np.argsort(final, kind="stable")
        pairs, times, happened, final = ([pairs[k] for k in order], times[:, order], happened[:, order], final[order])
    if source.options.absorbing is not None:
        names = source.options.states or [str(number + 1) for number in range(len(pairs) + 1)]
        final = np.array(
            [place + 1 < len(names) and names[place + 1] in source.options.absorbing for place in range(len(pairs))]
        )
    end = np.where((happened & final).any(axis=1), last_event, end)
    entered = ", ".join(f"{place + 2} by {status}" for place, (_, status) in enumerate(pairs))
    warn(f"States are numbered 1 at the start, then {entered}. --states names them.")
    if (early := (~happened & (times < end[:, None]) & (times > 0)).any(axis=1) & ~happened.any(axis=1)).any():
        warn(f"{early.sum():,} subject(s) without events have different times, and are censored at the largest.")

    # A last column stands for the end of follow-up.
    when = np.column_stack([np.where(happened, times, np.inf), end])
    when[last_event == end, -1] = np.inf
    order = np.argsort(when, axis=1, kind="stable")
    exit = np.take_along_axis(when, order, axis=1)
    target = np.where(order == len(pairs), CENSORED, order + 1)
    origin, entry = (np.column_stack([np.zeros_like(x[:, 0]), x[:, :-1]]) for x in (target, exit))
    used = np.isfinite(exit)
    rows = np.nonzero(used)[0]
    stays = Stays(source.subject[rows], origin[used], target[used], entry[used], exit[used], source.table.rows[rows])
    return Parsed(stays.take(np.argsort(stays.subject, kind="stable")), [str(n + 1) for n in range(len(pairs) + 1)])
