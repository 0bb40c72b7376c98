"""A history written in each layout, as other packages would write it."""

import pandas as pd


def etm(history):
    return history.to_frame().fillna({"to": "cens"})


def etm_time(history):
    return etm(history).drop(columns="entry").rename(columns={"exit": "time"})


def mstate(history):
    rows = [
        (stay["id"], origin, target, number + 1, stay["entry"], stay["exit"], int(stay["to"] == target))
        for stay in etm(history).to_dict("records")
        for number, (origin, target) in enumerate(history.space.transitions)
        if origin == stay["from"]
    ]
    return pd.DataFrame(rows, columns=["id", "from", "to", "trans", "Tstart", "Tstop", "status"])


def msset(history):
    return mstate(history).set_axis(["id", "_from", "_to", "_trans", "_start", "_stop", "_status"], axis=1)


def counting(history):
    names = {"from": "istate", "to": "event", "entry": "tstart", "exit": "tstop"}
    return history.to_frame().fillna({"to": "censor"}).rename(columns=names)


def pymsm(history):
    names = ["sample_id", "origin_state", "target_state", "time_entry_to_origin", "time_transition_to_target"]
    return history.to_frame().iloc[:, :5].fillna({"to": "0"}).set_axis(names, axis=1)


def visits(history):
    stays = history.to_frame()
    first = stays.groupby("id").head(1)[["id", "entry", "from"]].set_axis(["id", "time", "state"], axis=1)
    later = pd.DataFrame({"id": stays["id"], "time": stays["exit"], "state": stays["to"].fillna(stays["from"])})
    return pd.concat([first, later], ignore_index=True)


def wide(history):
    """For histories that start in the first state at time 0 and enter each other state at most once."""
    rows = []
    for name, stays in history.to_frame().groupby("id"):
        row = {"id": name}
        for number, state in enumerate(history.space.states[1:]):
            entered = stays.loc[stays["to"] == state, "exit"]
            row |= {
                f"time{number}": entered.iloc[0] if len(entered) else stays["exit"].max(),
                f"status{number}": len(entered),
            }
        rows.append(row)
    return pd.DataFrame(rows)


LONG = {layout.__name__: layout for layout in (etm, etm_time, mstate, msset, counting, pymsm, visits)}
