"""The one place that chooses how an expectation is sampled, and that says why.

Methods are considered in the order of `METHODS`, which is that of the effort they take to prepare.
A candidate that needs no pilot run is taken at once. The others get one, and are checked for routes
that they miss. No more are tried once one is efficient, or the time for preparing is spent. The
sound one with the least variance times cost is then chosen.
"""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from functools import cache, partial
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxrare.methods import METHODS, Method
from jaxrare.methods.estimator import Candidates, Estimator, Forecast, Unsuited
from jaxrare.methods.problem import Problem
from jaxrare.models.chain import Chain
from jaxrare.stats.tally import Tally

if TYPE_CHECKING:
    from jaxrare.methods.pilots import Pilot

_PLAIN, _REFERENCE, _DIAGRAM = "naive", "aggregation", "diagram"
"""The method for what is not rare, and the two whose paths check those of the others."""
_NOT_STORED = "the run that wrote the checkpoint did not have it"
_UNCHECKED = (
    "the target has more cut sets than the guide knows, and no decision diagram could check the "
    "others, so the estimate may be too low; see the reason given for the method 'diagram'"
)
_REMEDY = "use the method 'simulate' with more time, or ask about that route alone"


class Choice(NamedTuple):
    estimator: Estimator | None
    """`None` if the method that was named does not apply, or if no method does."""
    reasons: dict[str, str]
    """For each method that was considered, why it was or was not chosen."""


class _State(NamedTuple):
    """A selection so far."""

    problem: Any
    asked: str | None
    """The method that is to be preferred."""
    tried: Callable[[str], Any]
    """Gives a method's best `Pilot`, or its `Estimator` if that needs no pilot run."""
    pilots: dict[str, "Pilot"]
    reasons: dict[str, str]
    turns: tuple[str, ...] = ()
    """The methods whose pilot runs were made for their own sake, and not only as checks."""


def select(problem: Problem, name: str, refused: Mapping[str, str] | None = None) -> Choice:
    """Choose an estimator: by the method of this `name`, or by the best if that is "simulate".

    `refused` has the reasons against any methods that are not to be considered.
    """
    tried = cache(lambda method: _tried(state, METHODS[method]))
    reasons = dict.fromkeys(problem.run.precedent.without, _NOT_STORED) | dict(refused or {})
    state = _State(problem, _asked(problem, name), tried, {}, reasons)
    for method in filter(None, dict.fromkeys([state.asked, *_automatic(problem)])):
        if method in state.reasons:
            continue
        try:
            if reason := _why_not(state, method) or _over_budget(state, method):
                raise Unsuited(reason)
            found = tried(method)
        except Unsuited as unsuited:
            state = state._replace(reasons=state.reasons | {method: str(unsuited)})
            if method == name:
                break
            continue
        if isinstance(found, Estimator):
            return _choice(state, method, found)
        pilots = {method: found} | _checks(state, method, found)
        state = state._replace(pilots=state.pilots | pilots, turns=(*state.turns, method))
        if _is_enough(state, _leader(state)):
            break
    if not state.pilots:
        return Choice(None, state.reasons)
    return _choice(state, leader := _leader(state), state.pilots[leader])


def _suits(problem: Problem, method: Method) -> bool:
    kind = "chains" if isinstance(problem.model, Chain) else "event models"
    return method.models in ("all", kind)


def _automatic(problem: Problem) -> list[str]:
    return [name for name, each in METHODS.items() if each.is_automatic and _suits(problem, each)]


def _asked(problem: Problem, name: str) -> str | None:
    """The method that the plan, the `name` or another option calls for, if any does."""
    if not problem.expectation.rare or problem.expectation.plain:
        return _PLAIN
    if name in METHODS:
        return name
    modules = ((name, each.module) for name, each in METHODS.items() if _suits(problem, each))
    return next((n for n, m in modules if hasattr(m, "is_asked") and m.is_asked(problem)), None)


def _why_not(state: _State, name: str) -> str | None:
    problem, method = state.problem, METHODS[name]
    if not _suits(problem, method):
        needed = {"chains": "a model small enough to enumerate", "event models": "an event model"}
        return f"it needs {needed[method.models]}"
    if getattr(problem.model, "delays", None) and not method.takes_delays:
        return "it needs exponential delays"
    if problem.expectation.wait and not method.is_steady:
        return "it needs paths that end"
    if method.searches and not problem.may_search:
        return "not tried, since the baseline was enough without the search that it needs"
    if name not in (_PLAIN, _DIAGRAM) and problem.why_no_search:
        return problem.why_no_search
    return method.module.why_not(problem, name == state.asked)


def _over_budget(state: _State, name: str) -> str | None:
    """A run that goes on from a checkpoint gets as far as the stored one did, whatever the time."""
    run, is_ready = state.problem.run, name in state.pilots or not state.pilots
    is_ready |= (name, state.problem.expectation.name) in run.prepared
    may_go_on = is_ready or run.has_time or run.stored_training(state.problem.expectation.name)
    return None if may_go_on else "the time for preparing was spent"


def _rivals(state: _State, method: Method) -> list[str]:
    return [name for name in method.rivals if not _why_not(state, name)][:1]


def _tried(state: _State, method: Method) -> Any:
    rivals = map(state.tried, _rivals(state, method))
    return _best_of(state, method.module.candidates(state.problem, *rivals))


def _best_of(state: _State, candidates: Candidates) -> Any:
    """The best pilot run of one method's `candidates`; or the first of them that needs none."""
    best = None
    with suppress(StopIteration):
        while not (estimator := candidates.send(best)).needs_no_pilot:
            if not state.problem.may_search:
                raise Unsuited("its paths would have to be checked by the search")
            from jaxrare.methods.pilots import run_pilot  # A chain need not load the search.

            # Paths note the same landmarks as those with which they will be compared.
            abstraction = estimator.abstraction or state.problem.abstraction
            if not (estimator.abstraction or abstraction.is_coarse):
                abstraction = state.tried(_REFERENCE).abstraction
            pilot = run_pilot(estimator, abstraction, state.problem)
            pair = best, pilot
            best = min(pair, key=partial(_rank, state, pair)) if best else pilot
        return estimator
    return best


def _checks(state: _State, name: str, pilot: "Pilot") -> dict[str, "Pilot"]:
    """The pilot runs of other methods that check this one.

    A coarse aggregation is consulted only on suspicion, or if a move is too rare to meet by chance.
    One that is not exact may be blind to the same routes as these paths, so a diagram is too.
    """
    from jaxrare.methods.pilots import run_pilot

    problem = state.problem
    consulted = not problem.abstraction.is_coarse or problem.search.seen.has_rare_move
    names = _rivals(state, METHODS[name]) + [_REFERENCE] * bool(consulted or pilot.suspicion())
    found = {each: state.tried(each) for each in names}
    is_new = _DIAGRAM not in (name, *state.reasons, *state.pilots)
    if is_new and not problem.abstraction.exact and not _why_not(state, _DIAGRAM):
        with suppress(Unsuited):
            other = state.tried(_DIAGRAM)
            if isinstance(other, Estimator):
                other = run_pilot(other, pilot.abstraction, problem)
            found[_DIAGRAM] = other
    return found


def _missed_route(state: _State, rivals: Collection[Any], pilot: "Pilot") -> str | None:
    """A route that other paths take or that the search finds, and that these paths lack.

    The search's figures are approximate, so paths under its own guide must bear a suspicion out.
    """
    if gap := pilot.shortfall(rivals):
        return gap
    suspicion = pilot.suspicion()
    if not suspicion or pilot.estimator.abstraction:
        return suspicion
    reference = state.tried(_REFERENCE)
    return pilot.shortfall([reference]) or (reference.suspicion() and suspicion)


def _objection(state: _State, rivals: Collection[Any], pilot: "Pilot") -> str | None:
    doubt = _missed_route(state, rivals, pilot) or next(iter(pilot.estimator.doubts), None)
    if doubt or pilot.cost < math.inf:
        return doubt
    return "its pilot run had no hits, or paths that did not end"


def _rank(state: _State, rivals: Collection[Any], pilot: "Pilot") -> tuple[bool, bool, float]:
    """Least for the best: one that finds all that the others do, is not in doubt, and is cheap."""
    return bool(pilot.shortfall(rivals)), bool(_objection(state, rivals, pilot)), pilot.cost


def _is_granted(state: _State) -> bool:
    """Whether the method that was asked for has had its pilot run, and need not give way."""
    if state.asked not in state.pilots:
        return False
    missed = _missed_route(state, state.pilots.values(), state.pilots[state.asked])
    return not (missed and METHODS[state.asked].is_replaceable)


def _leader(state: _State) -> str:
    """The method to choose if no more are tried."""

    def rank(name: str) -> tuple:
        """One that was run only as a check must be sound, and find what the others do not."""
        pilot, is_check = state.pilots[name], name not in state.turns
        falls_short, is_doubted, cost = _rank(state, state.pilots.values(), pilot)
        is_unfit = is_check and (is_doubted or not pilot.is_efficient)
        return is_unfit, falls_short, is_check, is_doubted, cost

    return state.asked if state.asked and _is_granted(state) else min(state.pilots, key=rank)


def _is_enough(state: _State, leader: str) -> bool:
    pilot = state.pilots[leader]
    is_sound = not _objection(state, state.pilots.values(), pilot)
    return _is_granted(state) or (is_sound and pilot.is_efficient)


def _choice(state: _State, name: str, chosen: Any) -> Choice:
    """The `chosen` pilot run or estimator of the method `name`, with a reason for every method."""
    problem, reasons = state.problem, dict(state.reasons)
    for other, pilot in state.pilots.items():
        objection = _objection(state, state.pilots.values(), pilot)
        why = objection or f"its pilot run has a variance times cost of {pilot.cost:.2g}"
        reasons[other] = f"{reasons[other]}; as a check, {why}" if other in reasons else why
        if other == state.asked != name:
            problem.run.warnings.append(f"{pilot.estimator.recipe} was given up, since {why}")
    if isinstance(chosen, Estimator):
        reasons[name] = str(chosen.needs_no_pilot)
    if name == state.asked and name != _PLAIN:
        reasons[name] = f"it was asked for; {reasons[name]}"
    untried = dict.fromkeys(_automatic(problem), f"not tried, since {name!r} was enough")
    state = state._replace(reasons=untried | reasons)
    return Choice(_adopted(state, name, chosen), state.reasons)


def _adopted(state: _State, name: str, chosen: Any) -> Estimator:
    """The chosen estimator, with the checks that its samples must go on passing."""
    estimator = chosen if isinstance(chosen, Estimator) else chosen.estimator
    rivals, own_check = [p for other, p in state.pilots.items() if other != name], estimator.check

    def check(tally: Tally) -> str | None:
        missed = chosen is not estimator and _missed_route(state, rivals, chosen)
        return f"{missed}; {_REMEDY}" if missed else own_check and own_check(tally)

    def successor() -> Estimator | None:
        if estimator.retry:
            found = _best_of(state, estimator.retry(chosen))
            return _adopted(state, name, found) if found and not found.shortfall([chosen]) else None
        why = "its samples showed that it does not apply after all"
        if name == state.asked:
            state.problem.run.warnings.append(f"{estimator.recipe} was given up, since {why}")
        return select(state.problem, "simulate", {name: why}).estimator

    is_unchecked = _DIAGRAM not in state.pilots and not state.problem.keeps_states
    if is_unchecked and estimator.abstraction and estimator.abstraction.may_miss_cut_sets:
        estimator.doubts = [*estimator.doubts, _UNCHECKED]
    if chosen is not estimator and not estimator.forecast:
        is_sound = not _objection(state, state.pilots.values(), chosen)
        cost = chosen.cost if is_sound else math.inf
        estimator.forecast = Forecast(cost, is_efficient=is_sound and chosen.is_efficient)
    estimator.method, estimator.reasons, estimator.check = name, state.reasons, check
    estimator.successor = successor if estimator.retry or estimator.is_tentative else None
    return state.problem.completed(estimator)


def candidate_entries(
    choices: Collection[tuple[str, str | None, Mapping[str, str]]],
) -> Iterator[tuple[str, bool, str]]:
    """Each method, whether it was chosen, and why.

    Each of the `choices` has an expectation's name, the method chosen for it, and its reasons.
    """
    for method in METHODS:
        own = [(name, chosen, why[method]) for name, chosen, why in choices if method in why]
        texts = [f"{name}: {why}" if len(choices) > 1 else why for name, _, why in own]
        if own:
            yield method, any(chosen == method for _, chosen, _ in own), ". ".join(texts)
