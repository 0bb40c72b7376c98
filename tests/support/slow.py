"""Plain, slow twins of the kernels, written straight from the definitions."""

import numpy as np


def at_risk(history, state, time):
    return (history.origin == state) & (history.entry < time) & (time <= history.exit)


def moves(history, transition, time):
    space = history.space
    return (
        (history.origin == space.origins[transition])
        & (history.target == space.targets[transition])
        & (history.exit == time)
    )


def state_at(history, time):
    states = np.full(history.n_subjects, -1)
    for subject, origin, entry, exit in zip(history.subject, history.origin, history.entry, history.exit, strict=True):
        if entry <= time < exit:
            states[subject] = origin
    return states


def product(history, start, origins, times, landmarked, weights=None):
    """Probabilities and Greenwood variances, with a weight for each subject."""
    space, size = history.space, len(history.space)
    weights = np.ones(history.n_subjects) if weights is None else weights
    members = np.isin(state_at(history, start), origins) * weights
    p, v = np.eye(size)[origins[0]], np.zeros((size, size))
    if len(origins) > 1:
        p = np.array([members[state_at(history, start) == state].sum() for state in range(size)]) / members.sum()
        v = (np.diag(p) - np.outer(p, p)) / members.sum()
    everyone, landmark = weights[history.subject], members[history.subject]
    path = [(start, p, v)]
    for time in sorted(set(history.exit[(history.target >= 0) & (history.exit > start)])):
        increments, added = np.zeros((size, size)), np.zeros((size, size))
        for g in space.transient:
            out = np.flatnonzero(space.origins == g)
            y, y_landmark = (sample[at_risk(history, g, time)].sum() or 1 for sample in (everyone, landmark))
            w = np.array(landmarked, float)[out]
            whole, part = (
                np.array([sample[moves(history, k, time)].sum() for k in out]) for sample in (everyone, landmark)
            )
            a = w * part / y_landmark + (1 - w) * whole / y
            a = a / a.sum() if a.sum() > 1 + 1e-12 else a
            covariance = (np.diag(a) - np.outer(a, a)) * (np.outer(w, w) / y_landmark + (1 - np.outer(w, w)) / y)
            directions = np.eye(size)[space.targets[out]] - np.eye(size)[g]
            increments[g] = a @ directions
            added += p[g] ** 2 * directions.T @ covariance @ directions
        step = np.eye(size) + increments
        p, v = p @ step, step.T @ v @ step + added
        path.append((time, p, v))
    latest = [[point for point in path if point[0] <= time][-1] for time in times]
    return np.array([point[1] for point in latest]), np.array([np.diag(point[2]) for point in latest])


def cox_log_likelihood(history, start, transition, covariate, efron, beta):
    total = 0.0
    for time in set(history.exit[history.exit > start]):
        dead, risk = (moves(history, transition, time), at_risk(history, history.space.origins[transition], time))
        score = np.exp(beta * covariate)
        for tied in range(dead.sum()):
            total += beta * covariate[dead][tied] - np.log(
                score[risk].sum() - efron * tied / dead.sum() * score[dead].sum()
            )
    return total


def log_rank(history, grid_time, transition):
    """Each event's scores for the qualifying states, in order of time, and the covariance of their sum."""
    space = history.space
    qualifying = np.flatnonzero(space.reachable[:, space.origins[transition]])
    member = (state_at(history, grid_time)[history.subject, None] == qualifying).astype(float)
    scores, covariance = [], np.zeros((qualifying.size, qualifying.size))
    for time in sorted(set(history.exit)):
        risk = at_risk(history, space.origins[transition], time) & member.any(axis=1)
        for stay in np.flatnonzero(moves(history, transition, time)):
            counted = time > grid_time and member[stay].any()
            share = member[risk].mean(axis=0) if counted else member[stay] * 0
            scores.append(member[stay] * counted - share)
            covariance += np.diag(share) - np.outer(share, share)
    return np.reshape(scores, (-1, qualifying.size)), covariance


def log_rank_weight(history, grid_time, transition, all_events):
    states, space = state_at(history, grid_time), history.space
    later = (history.exit > grid_time) & (states[history.subject] >= 0) & (history.target >= 0)
    if not all_events:
        later &= (history.origin == space.origins[transition]) & (history.target == space.targets[transition])
    total = max((states >= 0).sum(), 1)
    sizes = [(states == state).sum() for state in np.flatnonzero(space.reachable[:, space.origins[transition]])]
    return max(np.sqrt(later.sum() * size * (total - size)) / total for size in sizes)
