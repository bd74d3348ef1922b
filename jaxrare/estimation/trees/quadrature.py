"""Rules that integrate over time, with care for the instants at which a law jumps or bends."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxrare.errors import InputError
from jaxrare.models.trees.formulas import Formula, evaluated, steps_of
from jaxrare.models.trees.lifetimes import LAWS
from jaxrare.models.trees.logic import below
from jaxrare.models.trees.tree import FaultTree

MOST_TESTS = 20_000
_MOST_HALVINGS, _MOST_INTERVALS = 50, 200_000
_TIMING = ("test interval", "time of the first test", "length of a test", "time shift")


class Rule(NamedTuple):
    times: np.ndarray
    weights: np.ndarray
    error: float = 0.0
    """Of the integral for which it was made."""

    @classmethod
    def at(cls, time: float) -> "Rule":
        return cls(np.array([time], float), np.ones(1))


def _timed_laws(tree: FaultTree, events: Sequence[str]) -> Iterator[tuple[Formula, list]]:
    """Each law that bends, with its argument for each of the `_TIMING`, or `None`."""
    for formula in steps_of([tree.events[name] for name in events], tree.params):
        places = list(map(LAWS[formula.op].place_of, _TIMING)) if formula.op in LAWS else []
        if formula.reads_time and any(places):
            yield formula, [place and formula.args[place] for place in places]


def timing_inputs(tree: FaultTree, events: Sequence[str]) -> set[str]:
    """The parameters and deviates that move the instants of tests."""
    tested = [(law, own) for law, own in _timed_laws(tree, events) if own[0]]
    roots = [arg for law, own in tested for arg in (*own, law.args[-1]) if arg]
    return {each.value for each in below(roots) if isinstance(each.value, str)}


def has_tests(tree: FaultTree, events: Sequence[str]) -> bool:
    return any(own[0] for _, own in _timed_laws(tree, events))


def _bends(tree: FaultTree, events: Sequence[str], end: float) -> np.ndarray:
    """A law's own time is taken to be linear in the mission time. Halving mends any other."""
    found = [np.array([0.0, end])]
    for law, own in _timed_laws(tree, events):
        values = evaluated(steps_of([law], tree.params), found[0], tree.params)
        interval, first, length, shift = (float(np.max(values.get(arg, 0.0))) for arg in own)
        early, late = np.broadcast_to(values[law.args[-1]], 2)
        count = max((late - first) / interval, 0) if interval else 0
        if count > MOST_TESTS:
            raise InputError(f"an average may span at most {MOST_TESTS:,} tests of one event")
        starts = first + shift + interval * np.arange(int(count) + 1)
        found.append((np.append(starts, starts + length) - early) * end / ((late - early) or 1))
    return np.unique(np.clip(np.concatenate(found), 0, end))


def rule_until(
    tree: FaultTree,
    events: Sequence[str],
    end: float,
    function: Callable[[np.ndarray], np.ndarray],
    tolerance: float,
) -> Rule:
    """A Gauss rule from zero to `end`, halved until it integrates `function` to the `tolerance`.

    A repair can make a brief change after a bend, so the first intervals there are short.
    """
    digits = -np.log10(tolerance)
    points, shares = np.polynomial.legendre.leggauss(int(digits * 2 / 3) + 1)
    bends, cuts = _bends(tree, events, end), 0.03 ** np.arange(int(digits // 2.5) - 1, 0, -1)
    edges = np.append(bends[:-1, None] + np.diff(bends)[:, None] * np.append(0, cuts), end)
    lows, widths = edges[:-1], np.diff(edges)

    def gauss(lows: np.ndarray, widths: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        times, weights = lows[:, None] + np.outer(widths, points + 1) / 2, np.outer(widths, shares)
        return (
            times,
            weights / 2,
            np.sum(function(times.ravel()).reshape(times.shape) * weights, 1) / 2,
        )

    kept, total, error = list[tuple[np.ndarray, np.ndarray]](), 0.0, 0.0
    times, weights, sums = gauss(lows, widths)
    for halvings in range(_MOST_HALVINGS + 1):
        lows, widths = np.append(lows, lows + widths / 2), np.tile(widths / 2, 2)
        finer = gauss(lows, widths)
        errors = np.abs(finer[2].reshape(2, -1).sum(axis=0) - sums)
        room = tolerance * (total + np.abs(sums).sum()) / (len(sums) * 4)
        done = (errors <= room) | (halvings == _MOST_HALVINGS or len(lows) > _MOST_INTERVALS)
        kept.append((times[done], weights[done]))
        total, error = total + np.abs(sums[done]).sum(), error + 2 * errors[done].sum()
        lows, widths, times, weights, sums = (a[np.tile(~done, 2)] for a in (lows, widths, *finer))
        if done.all():
            break
    times, weights = (np.concatenate(part).ravel() for part in zip(*kept, strict=True))
    return Rule(times, weights, error)
