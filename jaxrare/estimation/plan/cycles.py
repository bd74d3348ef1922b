"""Long-run averages and times to a rare failure, by regenerative cycles.

A cycle runs from a much-visited state back to it. Any recurrent state gives the right answer; a
pilot run chooses one that keeps the cycles short.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxrare.engine.outcome import Phase
from jaxrare.engine.spread import map_batches
from jaxrare.engine.starts import Starts
from jaxrare.engine.table_walk import tabulate
from jaxrare.engine.visits import SHARDS, snapshots, table_visits
from jaxrare.engine.walk import Walk
from jaxrare.errors import InputError
from jaxrare.estimation.quantities import Plan, Quantity
from jaxrare.estimation.session import Session
from jaxrare.guides.search.search import variables_of
from jaxrare.models import graph, questions
from jaxrare.models.chain import Chain, Model
from jaxrare.models.event import EventModel
from jaxrare.models.matrices import row_indices
from jaxrare.models.queries import LongRun
from jaxrare.models.task import Lookup, Task
from jaxrare.stats.intervals import Term

_PILOT_PATHS = 512
_PILOT_STEPS = 4096
PILOT_STRIDE = 31  # prime, so that it sees every phase of a periodic chain
_LEAST_VISITS = 8
_MOST_CLASSES = 16


class Pilot(NamedTuple):
    states: np.ndarray  # (n, D) distinct states, the most visited first
    counts: np.ndarray  # (n,)
    finished: float  # the share of paths that ended
    cycle: float = math.nan  # on an event model, the steps between visits to the first state
    seen: Any = None  # and its snapshots, `PILOT_STRIDE` steps apart

    @property
    def recurs(self) -> bool:
        return not self.finished and self.counts[0] >= _LEAST_VISITS


def _snapshots(walk: Walk, key: Array) -> Any:
    return snapshots(walk, key, _PILOT_PATHS // SHARDS, _PILOT_STEPS // PILOT_STRIDE, PILOT_STRIDE)


def pilot(
    model: Model,
    task: Task,
    session: Session,
    start: np.ndarray | None = None,
    matters: np.ndarray | None = None,
) -> Pilot:
    session.report("preparing", "looking for a state that recurs")
    key = session.key("pilot")
    if isinstance(model, Chain):
        problem = questions.absorbing_of(
            model, replace(task, earn=Lookup(np.ones(model.size))), start
        )
        if not problem.live[problem.root]:
            return Pilot(np.zeros((0, 1), np.int32), np.zeros(0), 1.0)
        tables, root = tabulate(problem, None, max_steps=_PILOT_STEPS), np.array([problem.root])
        seen = table_visits(tables, root, key, paths=_PILOT_PATHS, steps=_PILOT_STEPS)
        session.setup_steps += int(seen.steps.sum())
        counts = np.bincount(row_indices(problem.jumps), seen.counts)[: model.size]
        order = np.argsort(-counts, kind="stable")
        return Pilot(order[:, None].astype(np.int32), counts[order], float(seen.finished.mean()))
    walk = Walk(model.dynamics, task, Starts.of(*model.starts), _PILOT_STEPS + 1)
    parts = map_batches(_snapshots, walk, key, SHARDS)
    seen = jax.tree.map(lambda *leaves: np.concatenate(leaves, axis=1), *parts)
    if np.any(seen.phase == Phase.FAULT):
        raise model.fault(seen.state[seen.phase == Phase.FAULT][0])
    session.setup_steps += int(seen.steps[-1].sum())
    # A state recurs if it is seen in the second quarter and again in the last; a drift passes once.
    quarters = 4 * np.indices(seen.phase.shape)[0] // len(seen.phase)
    counted = (seen.phase == Phase.SEEKING) & (quarters % 2 == 1)
    visited = seen.state[counted]
    if matters is not None:
        visited = np.where(matters, visited, model.starts[0][0])
    states, numbers = np.unique(visited, axis=0, return_inverse=True)
    early, late = (np.bincount(numbers, quarters[counted] == q, len(states)) for q in (1, 3))
    counts = np.minimum(early, late)
    order = np.argsort(-counts, kind="stable")
    finished, cycle = np.mean(seen.phase[-1] > Phase.SEEKING), early.sum() / counts.max(initial=1)
    return Pilot(states[order], counts[order], float(finished), float(cycle), seen)


def _starts_at(model: Model, state: np.ndarray) -> bool:
    starts = (model.event_model if isinstance(model, Chain) else model).starts[0]
    return bool(np.all(starts == state))


def until_failure(
    model: Model, whole: Quantity, bounds: tuple[float, float], session: Session
) -> Plan:
    """A total reward as (a cycle's reward) / (a cycle's chance of ending it), if paths are long."""
    task = whole.task
    failed = task.avoid
    if isinstance(model, Chain) and task.until_absorbed:
        failed = Lookup(model.absorbing)
    if failed is None:
        return Plan.of(whole, bounds)
    matters = (
        None
        if isinstance(model, Chain)
        else variables_of(model.dynamics, task, len(model.variables))
    )
    seen = pilot(model, task, session, matters=matters)
    if seen.finished > 0.9 or not len(seen.counts) or seen.counts[0] < _LEAST_VISITS:
        return Plan.of(whole, bounds)
    state = seen.states[0]
    home = questions.only(model, state, matters)
    cycle = replace(task, avoid=questions.union(failed, home), avoid_start=False)
    quantities = [
        replace(whole, name="cycle reward", task=cycle, start=state),
        Quantity(
            "failure in a cycle", Task(failed, home), state, ceiling=1, if_stuck=whole.if_stuck
        ),
    ]
    quantities = [replace(quantity, matters=matters) for quantity in quantities]
    if _starts_at(model, state):
        return Plan(quantities, [Term(1.0, {0: 1, 1: -1})], bounds)
    quantities += [
        replace(whole, name="reward before cycles", task=replace(cycle, avoid_start=True)),
        Quantity(
            "reaching the cycles", Task(home, failed, avoid_start=True), ceiling=1, rare=False
        ),
    ]
    return Plan(quantities, [Term(1.0, {0: 1, 1: -1, 3: 1}), Term(1.0, {2: 1})], bounds)


def average(
    model: Model,
    query: LongRun,
    state: np.ndarray,
    mostly_inside: bool,
    first: int,
    label: str = "",
    ends: Any = None,
) -> tuple[list[Quantity], list[Term]]:
    """The average in the class of `state`; its quantities are numbered from `first`.

    The share of time in a set is taken from whichever of the set and its complement is rarer.
    """
    length = Task(
        avoid=questions.only(model, state) if ends is None else ends,
        earn=questions.constant(model, 1.0),
    )
    inside = questions.rewarded_set(model, query.reward)
    part = Quantity(f"cycle length{label}", length, state, if_stuck="unknown")
    terms = [Term(1.0, {first: 1, first + 1: -1})]
    if inside is None:
        earn = questions.earning(model, query.reward)
        signed = not isinstance(earn, Lookup) or bool(np.any(earn.values < 0))
        reward = replace(part, task=replace(length, earn=earn), signed=signed, rewarded="earn")
    else:
        if mostly_inside:
            inside, terms = (
                questions.complement(inside),
                [Term(1.0, {}), Term(-1.0, terms[0].powers)],
            )
        task = replace(length, earn=questions.indicator(inside))
        if isinstance(model, EventModel):
            task = replace(task, target=inside, linger=True)
        reward = replace(part, task=task)
    return [replace(reward, name=f"cycle reward{label}"), part], terms


def times(terms: list[Term], quantity: int) -> list[Term]:
    return [t if t.divides else t._replace(powers={**t.powers, quantity: 1}) for t in terms]


def long_run_of_chain(chain: Chain, query: LongRun, session: Session) -> Plan:
    classes = graph.closed_classes(chain.matrix)
    classes = np.where(graph.reachable_from(chain.matrix, chain.start > 0), classes, -1)
    rate, recurrent = chain.reward_rate(query.reward), classes >= 0
    lowest, highest = (np.full(classes.max() + 1, end) for end in (np.inf, -np.inf))
    np.minimum.at(lowest, classes[recurrent], rate[recurrent])
    np.maximum.at(highest, classes[recurrent], rate[recurrent])
    bounds = (float(lowest.min()), float(highest.max()))
    varied = np.flatnonzero(lowest < highest)
    if len(varied) > _MOST_CLASSES:
        raise InputError(
            f"the chain has {len(varied):,} closed classes, and simulation copes with "
            f"{_MOST_CLASSES}; use the method 'exact'"
        )
    flat = recurrent & ~np.isin(classes, varied)
    quantities: list[Quantity] = []
    terms: list[Term] = []
    if flat.any():
        task = Task(Lookup(recurrent), payoff=Lookup(rate * flat))
        ceiling = 1 if np.all(np.isin(rate[flat], (0, 1))) else math.inf
        quantities.append(
            Quantity("final reward", task, None, ceiling, bounds[0] < 0, rewarded="payoff")
        )
        terms.append(Term(1.0, {0: 1}))
    for number, members in enumerate(classes == each for each in varied):
        start = (
            chain.start * members
            if np.any(chain.start * members)
            else 1.0 * (members.cumsum() * members == 1)
        )
        seen = pilot(chain, Task(), session, start / start.sum())
        time = seen.counts / np.maximum(chain.exit_rates[seen.states[:, 0]], 1e-300)
        mostly = time @ rate[seen.states[:, 0]] > time.sum() / 2
        label = f" {number + 1}" if len(varied) > 1 else ""
        parts, mean = average(chain, query, seen.states[0], mostly, len(quantities), label)
        quantities += [*parts, Quantity(f"reaching class{label}", Task(Lookup(members)), ceiling=1)]
        terms += times(mean, len(quantities) - 1)
    return Plan(quantities, terms, bounds)
