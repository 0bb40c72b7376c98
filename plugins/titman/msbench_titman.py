import attrs
import numpy as np

import msbench


@attrs.frozen
class Titman(msbench.Estimator):
    """Titman's (2015) estimator: survival among the landmark subjects, times their shares in each state."""

    handles_late_entry = True
    assumes_markov = False

    def estimate(self, history: msbench.EventHistory, start: float, origin: int, times: np.ndarray) -> msbench.Estimate:
        from sksurv.nonparametric import kaplan_meier_estimator  # slow to import

        own = history.select(history.landmark(start, origin))
        last = np.diff(own.subject, append=-1) != 0
        end, fate = own.exit[last], own.target[last]
        absorbed = np.isin(fate, own.space.absorbing)
        steps, survival = kaplan_meier_estimator(absorbed, end)
        survival, now = np.append(1, survival), np.searchsorted(steps, times, side="right")

        # When nobody is left under observation, the last shares that were seen stand.
        seen = np.minimum(times, np.nextafter(end.max(), 0))
        counts = np.zeros((times.size, len(own.space)))
        for state in np.unique(own.origin):
            entered, left = np.sort(own.entry[own.origin == state]), np.sort(own.exit[own.origin == state])
            counts[:, state] = entered.searchsorted(seen, "right") - left.searchsorted(seen, "right")
        probability = survival[now, None] * counts / counts.sum(axis=1, keepdims=True)

        # Cumulative incidences: each drop in survival is shared among those absorbed at that time.
        deaths = np.zeros((steps.size + 1, len(own.space)))
        np.add.at(deaths, (steps.searchsorted(end[absorbed]) + 1, fate[absorbed]), 1)
        drops = -np.diff(survival, prepend=1) / np.maximum(deaths.sum(axis=1), 1)
        return msbench.Estimate(probability + (drops[:, None] * deaths).cumsum(axis=0)[now])
