"""What stands in the brackets of a P or an R, as queries. `asked` is the property it is part of."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from jaxrare.formats.language import expressions as ex
from jaxrare.formats.language.expressions import Expr, apply
from jaxrare.formats.language.syntax import PATH_OPERATORS, Node, Window
from jaxrare.models.formulas import AllTime, Counted, RewardBound
from jaxrare.models.queries import (
    DiscountedReward,
    InstantReward,
    LongRun,
    Reach,
    RewardLike,
    Stay,
    TotalReward,
)

_MOST_CONDITIONS = 100


def _amount(asked: Any, node: Node, what: str = "time") -> float:
    value = asked.scope.value(node, "real", f"a {what} bound")
    if not 0 <= value < math.inf:
        raise node.place.error(f"a {what} bound must be finite and zero or more, not {value:g}")
    return value


def _time(asked: Any, node: Node) -> float:
    value = _amount(asked, node)
    if not (asked.continuous or value.is_integer()):
        raise node.place.error(f"a discrete-time model counts whole steps, not {value:g}")
    return value if asked.continuous else int(value)


def _times(asked: Any, window: Window) -> tuple[float, float | None]:
    """The first and last time that count."""
    step = 0 if asked.continuous else 1
    after = _time(asked, window.lower) + step * window.lower_open if window.lower else 0
    if window.upper is None:
        return after, None
    within = _time(asked, window.upper) - step * window.upper_open
    if within < after or (within == after and asked.continuous and window.upper_open):
        raise window.upper.place.error("no time lies within these bounds")
    return after, within


def _is_time(asked: Any, window: Window) -> bool:
    return window.of == "time" or (window.of == "steps" and not asked.continuous)


def _bounds(asked: Any, node: Node) -> tuple[float, float | None, tuple[RewardBound, ...]]:
    """A path's first and last time, and its bounds on all else."""
    timed, others = [], []
    for window in node.value:
        if window.of == "discount":
            raise node.place.error("a discount is supported only on C with no bound")
        if _is_time(asked, window):
            timed.append(window)
            continue
        reward = None if window.of == "steps" else asked.reward(window.of, node)
        lower = _amount(asked, window.lower, "reward") if window.lower else 0.0
        upper = _amount(asked, window.upper, "reward") if window.upper else math.inf
        others.append(RewardBound(reward, lower, upper, window.lower_open, window.upper_open))
    spans = [_times(asked, window) for window in timed]
    within = min((last for _, last in spans if last is not None), default=None)
    return max((first for first, _ in spans), default=0), within, tuple(others)


def _until(asked: Any, before: Expr, target: Expr, node: Node) -> Reach | Counted:
    after, within, bounds = _bounds(asked, node)
    avoid = None if before is ex.TRUE else asked.states(~before)
    query = Reach(asked.states(target), avoid, within, after=after, avoid_start=avoid is not None)
    return Counted(query, bounds) if bounds else query


def _not_until(asked: Any, before: Expr, target: Expr, node: Node) -> Any:
    """Where it can, it adds up the ways to fail, since one minus the chance may be all rounding."""
    after, within, bounds = _bounds(asked, node)
    if before is ex.TRUE and not bounds:
        return Stay(asked.states(~target), within, after=after)
    opposite = _until(asked, before, target, node)
    if after or bounds:
        return asked.formula(apply("-", ex.ONE, asked.symbol(opposite)), opposite)
    ways = (
        _until(asked, ~target, ~before & ~target, node),
        Stay(asked.states(before & ~target), within),
    )
    return asked.formula(ex.total(map(asked.symbol, ways)), opposite)


def _next(asked: Any, target: Expr, node: Node) -> Reach | Counted:
    if node.value:
        raise node.place.error("bounds on X are not supported")
    if asked.continuous:
        return Counted(Reach(asked.states(target)), (RewardBound(None, 1, 1),))
    return Reach(asked.states(target), within=1, after=1)


def _is_temporal(node: Node) -> bool:
    def operands(node: Node) -> Sequence[Node]:
        return () if node.op in ("measure", "filter", "quantifier") else node.args

    return any(each.op in PATH_OPERATORS for each in ex.postorder([node], operands))


def _operator(asked: Any, node: Node, negated: bool) -> Any:
    first, last = (asked.condition(node.args[end]) for end in (0, -1))
    if node.op == "X":
        return _next(asked, ~last if negated else last, node)
    is_always = last is ex.FALSE and not any(window.lower for window in node.value)
    # Each is an until, or the negation of one.
    before, target, denied = {
        "F": (ex.TRUE, last, False),
        "G": (ex.TRUE, ~last, True),
        "U": (first, last, False),
        "R": (~first, ~last, True),
        "W": (ex.TRUE if is_always else first & ~last, ~first & ~last, True),
    }[node.op]
    return (_not_until if denied != negated else _until)(asked, before, target, node)


def chance(asked: Any, node: Node, tested: Callable[[Expr], Expr]) -> Expr:
    """The probability of a path formula, `tested` against any bound.

    One temporal operator may be negated, and joined to conditions on the first state.
    """
    negated = False
    cases: list[tuple[Expr, Expr]] = []
    while node.op in ("!", "&", "|", "=>") and _is_temporal(node):
        if len(cases) > _MOST_CONDITIONS:
            raise node.place.error(f"a path formula may have at most {_MOST_CONDITIONS} conditions")
        if node.op == "!":
            node, negated = node.args[0], not negated
            continue
        side = int(_is_temporal(node.args[1]))
        holds = asked.condition(node.args[1 - side])
        deciding = holds if node.op == "|" or (node.op == "=>" and not side) else ~holds
        cases.append((deciding, tested(ex.literal(float((node.op != "&") != negated)))))
        node, negated = node.args[side], negated != (node.op == "=>" and not side)
    if node.op in PATH_OPERATORS:
        return ex.first_of(cases, tested(asked.symbol(_operator(asked, node, negated))))
    holds = asked.condition(node)
    return ex.first_of(cases, tested(apply("real", ex.indicator(~holds if negated else holds))))


def expectation(asked: Any, reward: RewardLike, node: Node) -> Any:
    if node.op not in ("F", "C", "I", "S") or (node.op == "F" and _is_temporal(node.args[0])):
        raise node.place.error("rewards until a path formula holds (co-safe LTL) are not supported")
    if node.op == "S":
        return LongRun(reward)
    until, windows = asked.states(asked.condition(node.args[0])) if node.args else None, node.value
    if (
        [window.of for window in windows] == ["discount"]
        and node.op == "C"
        and not asked.continuous
    ):
        factor = asked.scope.value(windows[0].upper, "real", "a discount")
        return AllTime(reward) if factor == 1 else DiscountedReward(reward, factor)
    if not windows and node.op != "I":
        return AllTime(reward) if until is None else TotalReward(reward, until)
    window = windows[0] if len(windows) == 1 else Window(of=None)
    if node.op == "F" or not _is_time(asked, window) or not window.upper:
        raise node.place.error(
            "such bounds or discounts on rewards are not supported; use F, C, C<=t, I=t or S"
        )
    if (window.lower is not window.upper) if node.op == "I" else window.lower or window.upper_open:
        raise node.place.error("expected C<=t or I=t")
    time = _time(asked, window.upper)
    return InstantReward(reward, time) if node.op == "I" else TotalReward(reward, until, time)
