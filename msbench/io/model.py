"""The states and transitions of a data set: declared by the user or the file, or else as observed."""

import numpy as np

from msbench.core.errors import DataError, unknown, warn
from msbench.core.history import CENSORED
from msbench.core.states import MAX_STATES, StateSpace, Transition
from msbench.io.labels import natural_order
from msbench.io.layouts import Parsed, Source
from msbench.io.stays import Stays

_DEATH = ("dead", "death", "died", "deceased")


def _model_in_file(source: Source) -> tuple[tuple[str, ...] | None, tuple[Transition, ...] | None]:
    """The names of the codes 1, 2, 3, ... and the transitions. The user's states reorder a file's, or rename them."""
    own, given, transitions = source.table.states, source.options.states, source.table.transitions
    if not own or not given or set(own) <= set(given):
        return own or given, transitions
    renamed = dict(zip(own, given, strict=False))
    if len(given) < len(own) or any(name in own and name != old for old, name in renamed.items()):
        raise DataError(f"its states are {', '.join(own)}. --states must list all these, or rename each in order.")
    return given, tuple((renamed[origin], renamed[target]) for origin, target in transitions or ())


class Model:
    """Attributes:
    labels: the name for each of the codes in the stays.
    used: the codes that are states.
    possible: the transitions, as pairs of codes, if they are declared.
    """

    def __init__(self, parsed: Parsed, source: Source) -> None:
        stays, options = parsed.stays, source.options
        listed = [code for pair in parsed.possible or () for code in pair]
        used = {*np.unique(stays.origin).tolist(), *np.unique(stays.target).tolist(), *listed} - {CENSORED}
        self.used = {code for code in used if parsed.labels[code]}
        names, in_file = _model_in_file(source)
        self.declared = options.states or names
        self.labels = self._named(parsed.labels, names)
        self.possible = parsed.possible
        transitions = options.transitions or in_file
        if transitions:
            self.labels += sorted({state for pair in transitions for state in pair} - set(self.labels))
            self.possible = {(self.labels.index(origin), self.labels.index(target)) for origin, target in transitions}
            self.used |= {code for pair in self.possible for code in pair}
            allowed = np.eye(len(self.labels), dtype=bool)
            allowed[tuple(np.array(list(self.possible)).T)] = True
            faulty = ~allowed[stays.origin, stays.ends_in]
            source.faults.add("makes a transition that the model does not have", faulty, stays.subject, stays.row)
        if len(self.used) > MAX_STATES:
            raise DataError(f"it has {len(self.used)} states, and a model has at most {MAX_STATES}.")
        self.absorbing = self._absorbing(stays, source, bool(transitions))

    def _named(self, labels: list[str], names: tuple[str, ...] | None) -> list[str]:
        """Declared states are either the labels themselves, or the names of the codes 1, 2, 3, ..."""
        found = {labels[code] for code in self.used}
        if not names or found <= set(names):
            return list(labels)
        numbered = {str(number + 1): name for number, name in enumerate(names)}
        if not found <= set(numbered) or any(name in found and name != numbered.get(name) for name in names):
            raise DataError(
                f"its states are {', '.join(sorted(found))}, which {', '.join(names)} neither list "
                "nor name in order from 1."
            )
        return [numbered[label] if code in self.used else f"\0{label}" for code, label in enumerate(labels)]

    def _absorbing(self, stays: Stays, source: Source, declared: bool) -> list[int]:
        given = source.options.absorbing
        if given is not None:
            states = [self.labels[code] for code in sorted(self.used)]
            for label in set(given) - {"none", *states}:
                raise unknown("absorbing state", label, states)
            return [code for code in self.used if self.labels[code] in given]
        if declared:
            return sorted(self.used - {origin for origin, _ in self.possible or ()})
        # A state in which most histories end is absorbing, and a row that goes on from it is a fault.
        moved = stays.ends_in != stays.origin
        ends, continues = (
            np.bincount(stays.target[moved & where], minlength=len(self.labels))
            for where in (stays.is_last, ~stays.is_last)
        )
        return [
            code
            for code in self.used
            if ends[code] > continues[code] + 2
            or not (stays.origin == code).any()
            or self.labels[code].casefold() in _DEATH
        ]

    def space(self, stays: Stays) -> tuple[StateSpace, np.ndarray]:
        """The state space, and each code's position in it. The last position serves censoring."""
        moved = stays.target != CENSORED
        observed = np.unique(stays.origin[moved] * len(self.labels) + stays.target[moved])
        pairs = {divmod(int(pair), len(self.labels)) for pair in observed} | (self.possible or set())
        named = {(self.labels[origin], self.labels[target]) for origin, target in pairs if origin != target}
        states = list(self.declared or self._ordered({origin for origin, _ in named}))
        states += sorted({state for pair in named for state in pair} - set(states))
        space = StateSpace(states, sorted(named, key=lambda pair: tuple(map(states.index, pair))))
        if stays.target.size and moved.all() and len(space.absorbing) > 1:
            absorbing = ", ".join(states[state] for state in space.absorbing)
            warn(f"Nobody is censored. If one of the final states ({absorbing}) means censoring, give --censored.")
        return space, np.array([states.index(label) if label in states else CENSORED for label in (*self.labels, None)])

    def _ordered(self, transient: set[str]) -> list[str]:
        labels = sorted((self.labels[code] for code in self.used), key=natural_order)
        numbered = all(label.isdecimal() for label in labels)
        return labels if numbered else sorted(labels, key=lambda label: label not in transient)
