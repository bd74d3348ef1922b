"""What the traces of pilot populations show: their estimate, their noise, and how far they came."""

import math

import numpy as np
from scipy.special import logsumexp, softmax

from jaxrare.engine.allocation import routes_of
from jaxrare.engine.ensemble import COUNTED_EVERY, Round
from jaxrare.methods.ensemble import returns
from jaxrare.methods.ensemble.importance import MARGIN, TIME_LEFT, WHOLE_TIME, Importance
from jaxrare.methods.ensemble.settings import ENSEMBLE

_SELDOM = 0.025
"""Moves in a round, if all were as rare: a twentieth of what exploring particles force."""


def _log_weights(trace: Round) -> np.ndarray:
    return np.where(trace.running, trace.weights, -np.inf)


def values_of(importance: Importance, trace: Round) -> np.ndarray:
    return np.array([importance.log_values(readings) for readings in trace.readings])


def log_paid(traces: list[Round], first: int = 0) -> float:
    """The log of the populations' mean result, from round number `first` on."""
    pay = np.concatenate([*(trace.pay[first:].ravel() for trace in traces), [-np.inf]])
    return float(logsumexp(pay) - math.log(len(traces) * traces[0].pay.shape[1]))


def balance(traces: list[Round]) -> float:
    """The gains less the losses, over their sum."""
    pay = np.concatenate([np.maximum(trace.pay, -1e30).ravel() for trace in traces])
    return float(1 - 2 * softmax(pay) @ np.concatenate([trace.losses.ravel() for trace in traces]))


def least_margin(traces: list[Round]) -> float:
    """One that over a dozen particles came within."""
    margins = np.sort(np.concatenate([t.readings[..., MARGIN][t.running] for t in traces]))
    return max(float(margins[:16][-1]), 1e-6) if len(margins) else math.inf


def up_to_margin(trace: Round, margin: float) -> Round:
    """The trace as if a particle were paid its weight, and ended, on coming within the margin."""
    near = trace.running & (trace.readings[..., MARGIN] <= margin)
    near[0] = False
    pay, running = np.where(near, trace.weights, -np.inf), trace.running & ~near
    was_near = np.take_along_axis(near[:-1], trace.parents[:-1], axis=1)
    pay[1:] = np.where(was_near, trace.child_weights[:-1], pay[1:])
    running[1:] &= ~was_near
    return trace._replace(pay=pay, running=running)


def _is_closed(trace: Round) -> np.ndarray:
    """Whether the margin was closed at either end of each particle's round."""
    closed = trace.readings[..., MARGIN] <= 0
    closed[1:] |= np.take_along_axis(closed[:-1], trace.parents[:-1], axis=1)
    return closed


def log_rare_part(traces: list[Round]) -> float:
    """Of `log_paid`: what was paid where the margin was closed."""
    return log_paid([t._replace(pay=np.where(_is_closed(t), t.pay, -np.inf)) for t in traces])


def log_variance(traces: list[Round]) -> float:
    """Of the populations' log results, or of their rare parts, which a common part would hide."""
    measure = log_rare_part if log_rare_part(traces) > -math.inf else log_paid
    logs = np.maximum([measure([trace]) for trace in traces], measure(traces) - 3)
    return float(np.var(logs, ddof=1))


def with_rare_part_raised(traces: list[Round]) -> list[Round]:
    """The rare part is made at least a third of the whole.

    An early pilot finds far too little of it, and a fit would then neglect it for good.
    """
    rare = log_rare_part(traces)
    rise = max(log_paid(traces) - math.log(2) - rare, 0) if rare > -math.inf else 0
    return [trace._replace(pay=trace.pay + rise * _is_closed(trace)) for trace in traces]


def with_routes_raised(traces: list[Round], variables: int) -> list[Round]:
    """Each route that was paid is raised towards half of an even share, for the same reason."""
    paid = [np.isfinite(trace.pay) for trace in traces]
    routes = [
        routes_of(trace.readings[now, :, -variables:], trace.weights[now])[own[now]]
        for trace, own in zip(traces, paid, strict=True)
        for now in np.flatnonzero(own.any(axis=1))
    ]
    pay = np.concatenate([trace.pay[own] for trace, own in zip(traces, paid, strict=True)])
    places = np.unique(np.concatenate(routes), return_inverse=True)[1]
    shares = np.bincount(places, softmax(pay)) + 1e-300
    pay += np.clip(-np.log(2 * len(shares) * shares), 0, ENSEMBLE.undervalued)[places]
    raised = [trace._replace(pay=trace.pay.copy()) for trace in traces]
    for trace, own in zip(raised, paid, strict=True):
        trace.pay[own], pay = np.split(pay, [own.sum()])
    return raised


def needed_rounds(trace: Round, is_timed: bool, most: int) -> float:
    """Those until the population ends, if it does so or has a time bound to reach."""
    count, last = len(trace.pay), trace.running[-1]
    if count < most or not (is_timed and last.any()):
        return count
    return count / max(1 - float(np.median(trace.readings[-1, last, TIME_LEFT])) / WHOLE_TIME, 1e-4)


def ended(trace: Round) -> Round:
    """The trace as if no particle outlived it."""
    running = trace.running.copy()
    running[-1] = False
    return trace._replace(running=running)


def noise(traces: list[Round], values: list[np.ndarray]) -> tuple[float, float]:
    """The mean square of a round's change in log value, and the variance that those add up to.

    That is a population's relative variance times its size, if the `values` are right.
    """
    squares, weights, levels, variance = [], [], [], 0.0
    for trace, own in zip(traces, values, strict=True):
        before = np.take_along_axis(own[:-1], trace.parents[:-1], axis=1)
        changes = returns.one_step(trace, own) - before
        potentials = trace.child_weights[:-1] + before
        earlier = np.logaddexp.accumulate(logsumexp(trace.pay[:-1], axis=1))
        shares = np.exp(potentials - np.logaddexp(logsumexp(potentials, axis=1), earlier)[:, None])
        added = np.sum((shares * np.expm1(np.minimum(changes, 5))) ** 2)
        variance += added * shares.shape[1] / len(traces)
        squares.append(np.clip(changes, -2, 2).ravel() ** 2)
        weights.append(shares.ravel() / len(traces))
        levels.append(np.round(before).ravel())
    # Each level of value that the answer passes through counts alike, however long it stays there.
    places, weight = (
        np.unique(np.concatenate(levels), return_inverse=True)[1],
        np.concatenate(weights),
    )
    held, summed = (
        np.bincount(places, weight),
        np.bincount(places, weight * np.concatenate(squares)),
    )
    counts = np.minimum(held, 0.25)
    return float(counts @ (summed / (held + 1e-300)) / (counts.sum() + 1e-300)), variance


def long_age(traces: list[Round], values: list[np.ndarray], deviations: float) -> float:
    """The mean age of paid particles plus so many deviations, as a share of the time bound.

    An age is the time since a particle's line left the ordinary states.
    A state is ordinary if its value is at most e² times the typical one of plain paths.
    """
    ages, pay = [], []
    for trace, own in zip(traces, values, strict=True):
        left = trace.readings[..., TIME_LEFT] / WHOLE_TIME
        typical = np.sum(softmax(np.maximum(_log_weights(trace), -1e30), axis=1) * own, axis=1)
        ordinary, departed = trace.running & (own <= typical[:, None] + 2), left[0]
        for now in range(1, len(left)):
            departed = departed[trace.parents[now - 1]]
            ages.append(departed - left[now])
            departed = np.where(ordinary[now], left[now], departed)
        pay.append(trace.pay[1:].ravel())
    shares, joined = softmax(np.concatenate(pay)), np.concatenate(ages)
    return float(shares @ joined + deviations * np.sqrt(shares @ (joined - shares @ joined) ** 2))


def has_rare_move(trace: Round) -> bool:
    """Whether a move is far too rare to be made unforced, in a tenth of the rounds that allow it.

    Rounds count by their plain weight. Near a time bound every move is rare, so only the first half
    of the time counts.
    """
    assert trace.counts is not None
    left = np.take_along_axis(trace.readings[:-1, :, TIME_LEFT], trace.parents[:-1], axis=1)
    logs = np.where(left >= left.max(initial=0) / 2, trace.child_weights[:-1], -np.inf)
    due = trace.counts.due[1:].reshape(-1, trace.counts.due.shape[2])
    weights = np.exp(logs[:, ::COUNTED_EVERY].ravel() - logs.max(initial=-1e30))
    is_rare = (due > 0) & (due < _SELDOM / due.shape[1])
    return bool(np.any(weights @ is_rare > 0.1 * (weights @ (due > 0))))
