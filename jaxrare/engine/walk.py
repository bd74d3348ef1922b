"""The process of a model that lists its moves, under its own law or a change of measure.

Its state is a vector of 32-bit integers, and its moves and their rates are computed at each step.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxrare.backend import Use, kept_apart
from jaxrare.caching import cached_property
from jaxrare.engine import clocked, guiding, scores, successors
from jaxrare.engine.choice import least_of, sum_of, together
from jaxrare.engine.clock import Clock, next_stop, visit_ending
from jaxrare.engine.kernel import Transition, ratio_under, transition
from jaxrare.engine.noise import uniform
from jaxrare.engine.outcome import Outcome, Phase, path_outcome
from jaxrare.engine.paths import select_lanes
from jaxrare.engine.process import LongRunProcess, is_running
from jaxrare.engine.races import Ages
from jaxrare.engine.resampling import roulette
from jaxrare.engine.scores import Visit
from jaxrare.engine.starts import Starts
from jaxrare.engine.sums import Sum
from jaxrare.engine.tilt import Biasing, Guide, MoveCounts, Pursuit
from jaxrare.models.changes import Changes, changes_of
from jaxrare.models.dynamics import Dynamics, Moves
from jaxrare.models.event import has_fault, is_faulty
from jaxrare.models.task import Task, holds
from jaxrare.pytrees import pytree


class Walker(NamedTuple):
    """One path of a `Walk`: a `Particle` that also has a clock and a score."""

    state: Array  # (D,)
    mode: Array  # the failure mode pursued
    phase: Array
    steps: Array
    log_weight: Sum
    clock: Sum | None
    earned: Sum | None  # (C,) rewards and their derivatives, in units of exp(log_unit)
    score: Array | None  # (C - 1,) the gradient of the path's log probability
    tags: Array | None = None  # (M,)
    biasing: Biasing | None = None
    rival_ratio: Any = None  # the round's likelihood ratio under the biasing's rival
    counts: MoveCounts | None = None
    clocks: Ages | None = None  # of a model with delays

    @property
    def time(self) -> Any:
        return None if self.clock is None else self.clock.value


@pytree
class Walk(LongRunProcess):
    """The paths of a model for one `task`, each weighted by its likelihood ratio.

    They follow the model's own rates, those of a `proposal`, or the rates tilted by an importance
    function, the `guide`.
    """

    dynamics: Dynamics
    task: Task
    starts: Starts
    max_steps: Any
    guide: Guide | None = None
    proposal: Dynamics | None = None
    slopes: Any = None
    """`(dynamics, task, x) -> scores.Pull`, to estimate derivatives too."""
    log_unit: Any = 0.0
    log_negligible: Any = None
    """Below this log weight a path plays Russian roulette, lest a poor guide keep it for ever."""
    defensive: Any = None
    """The defensive mixture's share: steps that pick any possible move, and hold at its rates."""
    log_hopeless: Any = None
    """Below this log of its weight times the guide's value, a path plays Russian roulette too."""
    tags: Any = None
    """`(x, earlier tags) -> (M,)`. Each adds a last column: the size of the pay, times it."""

    @property
    def draws(self) -> int:
        """The uniforms that a shortlist of moves takes; zero if all the moves are listed."""
        shortlist = self.dynamics.shortlist
        return shortlist.draws if shortlist and self.slopes is None and not self.proposal else 0

    @property
    def holds_at_random(self) -> bool:
        return self.task.timed and self.dynamics.continuous

    @property
    def has_rival(self) -> bool:
        """Whether its steps keep a `rival_ratio`. A second race of clocks would cost too much."""
        return not self.dynamics.delays

    @property
    def may_wait(self) -> bool:
        """Whether a particle whose weight has moved far waits for the round to end.

        In discrete time none does, since values compare best at the same step.
        """
        return self.has_rival and self.dynamics.continuous

    @property
    def is_plain(self) -> bool:
        exact = jnp.result_type(float) == jnp.float64
        return exact and self.guide is None and self.proposal is None

    @property
    def spends(self) -> bool:
        """Whether the tilt ignores what a path has earned, so that its weight falls until Russian
        roulette ends it. Under a perfect guide, every path then earns the same."""
        return self.log_hopeless is not None

    @property
    def _defends_holds(self) -> bool:
        """Whether holding times come from the defensive mixture too.

        They cannot if a reward is integrated over them, which assumes a single exponential law.
        """
        return self.defensive is not None and self.holds_at_random and self.task.earn is None

    @property
    def words(self) -> int:
        if self.dynamics.delays:
            return clocked.words(self)
        timing = self.holds_at_random or self.task.discount is not None
        return 1 + self.is_plain + timing + self._defends_holds + self.draws

    def remaining(self, lane: Walker) -> Array:
        """The time to the horizon or, with none, until the target counts."""
        if lane.clock is None:
            return jnp.asarray(jnp.inf)
        if self.task.horizon is None:
            return jnp.maximum(self.task.after - lane.clock.value, 0)
        return self.task.horizon - lane.clock.value

    def credit(self, x: Array, mode: Array) -> tuple[Array, Array]:
        """Whether `x` is a hit once the target counts, and the mode's share of it."""
        in_target = holds(self.task.target, x)
        if self.guide is None:
            return in_target, jnp.asarray(1.0)
        return self.guide.credit(x, mode, in_target)

    def arrived(self, lane: Walker, avoiding: Array) -> Walker:
        """Update the phase for the state and the time that the lane has come to."""
        task, clock = self.task, lane.time
        hit, share = self.credit(lane.state, lane.mode)
        hit &= (lane.phase == Phase.SEEKING) & self.task.is_open(clock)
        phase = lane.phase
        if task.horizon is not None:
            phase = jnp.where(clock >= task.horizon, Phase.EXPIRED, phase)
        avoided = jnp.where(lane.phase == Phase.SEEKING, Phase.MISSED, Phase.RETURNED)
        phase = jnp.where(avoiding & holds(task.avoid, lane.state), avoided, phase)
        phase = jnp.where(hit, Phase.EARNING if task.earns_after_hit else Phase.HIT, phase)
        if self.guide is not None:
            phase = jnp.where(hit & (share == 0), Phase.MISSED, phase)
            log_share = jnp.log(jnp.where(hit & (share > 0), share, 1))
            lane = lane._replace(log_weight=lane.log_weight.plus(log_share))
        return lane._replace(phase=phase.astype(jnp.int32))

    def start(self, noise: Array) -> Walker:
        state, mode, log_ratio = self.starts.draw(noise[0])
        if isinstance(self.guide, Pursuit):
            mode, log_share = self.guide.drawn_mode(noise)
            log_ratio += log_share
        count = 0 if self.slopes is None else self.slopes.count(self.dynamics)
        earns = self.task.earn is not None or count
        tags = None if self.tags is None else self.tags(state, 0.0)
        columns = 1 + count + (0 if tags is None else len(tags))
        lane = Walker(
            state=state,
            mode=mode,
            phase=jnp.int32(Phase.SEEKING),
            steps=jnp.int32(0),
            log_weight=Sum.of(log_ratio),
            clock=Sum.of(0.0) if self.task.timed else None,
            earned=Sum.of(jnp.zeros(columns)) if earns else None,
            score=self.starts.score(noise[0], count) if count else None,
            tags=tags,
            clocks=clocked.at_start(self, noise[0], count) if self.dynamics.delays else None,
        )
        return self.arrived(lane, jnp.asarray(self.task.avoid_start))

    def _next_stop(self, lane: Walker) -> tuple[Array, Array]:
        in_pieces = self.guide is not None and self.dynamics.continuous
        boundary, longest = next_stop(self.task, lane.time, in_pieces)
        if self.dynamics.schedule is None:
            return boundary, longest
        due = self._due(lane.state)
        return jnp.minimum(boundary, due), jnp.minimum(longest, due - lane.time)

    def _due(self, x: Array) -> Array:
        """When the scheduled move is next made."""
        schedule: Any = self.dynamics.schedule
        return jnp.array([*schedule.times, jnp.inf])[x[schedule.variable]]

    def _unscheduled(self, moves: Moves) -> Moves:
        if self.dynamics.schedule is None:
            return moves
        stands_in = (moves.actions == self.dynamics.schedule.action) & (moves.rates > 0)
        return moves._replace(rates=jnp.where(stands_in, 0, moves.rates))

    def _on_schedule(self, lane: Walker, moves: Moves, drawn: Transition) -> Transition:
        """The scheduled move, if the step has waited until it is due."""
        if self.dynamics.schedule is None:
            return drawn
        arrived = ~drawn.jumped & (drawn.hold >= self._due(lane.state) - lane.time)
        move = jnp.argmax(moves.actions == self.dynamics.schedule.action).astype(jnp.int32)
        return drawn._replace(
            move=jnp.where(arrived, move, drawn.move), jumped=drawn.jumped | arrived
        )

    def _draw(self, lane: Walker, moves: Moves, noise: Array) -> tuple[Visit, Transition]:
        task, choosing, clock = self.task, 1 + self.is_plain, None
        rate, earning = jnp.zeros(()), jnp.asarray(False)
        if task.earn is not None:
            earning = task.is_open(lane.time)
            earning &= lane.phase == (Phase.EARNING if task.earns_after_hit else Phase.SEEKING)
            if isinstance(self.guide, Pursuit) and task.target is None:
                earning &= self.guide.credit(lane.state, lane.mode, earning)[1] > 0
            rate = jnp.where(earning, task.earn(lane.state, moves, self.dynamics.params), 0)
        total = sum_of(moves.rates)
        leaving, survival = visit_ending(total, task.discount, self.dynamics.continuous)
        tilt, values = guiding.next_law(self, lane, moves, rate / leaving)
        if task.timed:
            word = noise[choosing] if self.holds_at_random else None
            defensive = (self.defensive, noise[2]) if self._defends_holds else None
            clock = Clock(self._next_stop(lane)[1], word, defensive)
        step = transition(moves.rates, noise[:choosing], tilt, clock)
        if task.discount is not None and not task.timed and not self.spends:
            step = step._replace(can_move=step.can_move & (uniform(noise[choosing]) < survival))
        return Visit(moves.rates, leaving, survival, earning, rate, values, tilt), step

    def may_step(self, lane: Walker) -> Array:
        if lane.biasing is None or not self.may_wait:
            return is_running(lane)
        return is_running(lane) & lane.biasing.holds_for(lane.log_weight.value, lane.rival_ratio)

    def is_invalid(self, x: Array, moves: Moves) -> Array:
        continuous = self.dynamics.continuous
        invalid = is_faulty(least_of(moves.rates), sum_of(moves.rates), continuous)
        if self.proposal is not None:
            rates = self.proposal.moves(x).rates
            invalid |= has_fault(rates, True)
            invalid |= jnp.any(self.dropped(x, moves))
        return invalid

    def dropped(self, x: Array, moves: Moves) -> Array:
        """The mask of moves that can still lead to reward, but that the proposal never makes."""
        assert self.proposal is not None
        task = self.task
        worthless = jax.vmap(lambda y: holds(task.avoid, y) & ~holds(task.target, y))
        needed = (moves.rates > 0) & ~(worthless(moves.successors) & (task.earn is None))
        return needed & (self.proposal.moves(x).rates == 0)

    @property
    def stepped(self) -> Dynamics:
        """The dynamics that `step` runs: regrouped for speed, unless a proposal must match them."""
        return self.dynamics if self.proposal else self.dynamics.regrouped

    @cached_property
    def changes(self) -> Changes | None:
        """The variables that each move sets, if all the moves are listed."""
        return None if self.draws else changes_of(self.stepped, self.starts.states.shape[1])

    @cached_property
    def width(self) -> int:
        """The number of moves that a step lists."""
        if self.changes is not None:
            return len(self.changes.variables)
        state = jax.ShapeDtypeStruct(self.starts.states.shape[1:], jnp.int32)
        uniforms = jax.ShapeDtypeStruct((self.draws,), float)
        return len(jax.eval_shape(Dynamics.moves, self.dynamics, state, uniforms).rates)

    @cached_property
    def cost(self) -> int:
        moves, variables = self.width, self.starts.states.shape[1]
        if self.dynamics.delays:
            return 8 + moves + variables + 4 * len(self.dynamics.delays.laws)
        if self.guide is None and self.slopes is None:
            return 2 + (moves + variables) // 2
        return 8 + moves * (8 + variables)

    @property
    def use(self) -> Use:
        """A guided step is bound by memory, and gains nothing from the slower compiler."""
        return Use.LONG if self.guide is None else Use.BRIEF

    @property
    def by_columns(self) -> bool:
        """Whether steps are so cheap that it pays to hold each variable in an array of its own."""
        is_light = self.guide is None and not self.dynamics.delays
        return is_light and successors.suits_columns(self.changes)

    def _successor(self, x: Array, moves: Moves, move: Array, taken: Array) -> Array:
        changes: Any = self.changes
        if self.by_columns:
            return successors.incremented(changes.increments, x, move, taken)
        return successors.successor(changes, x, moves, move, taken)

    def step(self, lane: Walker, noise: Array) -> Walker:
        if self.dynamics.delays:
            return clocked.step(self, lane, noise)
        task, x = self.task, lane.state
        moves = self.stepped.moves(x, uniform(noise[-self.draws :]) if self.draws else None)
        moves = self._unscheduled(moves)
        if self.guide is None and successors.is_sparse(self.changes, len(x)):
            # Fused with the short loops that sum them, the rates would not be vectorised.
            moves = moves._replace(rates=kept_apart(self.max_steps < 0, moves.rates))
        visit, drawn = self._draw(lane, moves, noise)
        stuck = sum_of(moves.rates) == 0
        if task.until_absorbed and not self.draws:
            stuck |= successors.only_loops(self.changes, x, moves)
            rate = jnp.where(stuck, 0, visit.rate)
            visit = visit._replace(rate=rate, earning=visit.earning & ~stuck)
        running, invalid = self.may_step(lane), self.is_invalid(x, moves)
        if self.by_columns:
            move, jumped, can_move, stuck, invalid = together(
                drawn.move, drawn.jumped, drawn.can_move, stuck, invalid
            )
            drawn = drawn._replace(move=move, jumped=jumped, can_move=can_move)
        log_weight = lane.log_weight
        if visit.tilt is not None:
            log_weight = log_weight.plus(drawn.log_ratio)
        if task.discount is not None and self.spends:
            log_weight = log_weight.plus(jnp.log(visit.survival + 1e-30))
        made = self._on_schedule(lane, moves, drawn)
        y = self._successor(x, moves, made.move, running & ~invalid & made.jumped)
        moved = lane._replace(state=y, steps=lane.steps + drawn.jumped, log_weight=log_weight)
        if lane.clock is not None:
            boundary, clock = self._next_stop(lane)[0], lane.clock.plus(drawn.hold)
            arrived = drawn.hold >= boundary - lane.time
            moved = moved._replace(clock=select_lanes(arrived, Sum.of(boundary), clock))
        if lane.earned is not None:
            pull = None if self.slopes is None else self.slopes(self.stepped, task, x)
            log_pay = lane.log_weight.value - self.log_unit
            rules = task.timed, self.holds_at_random, self.spends
            earned, score = scores.accrue(visit, drawn, log_pay, lane.score, pull, *rules)
            moved = moved._replace(earned=lane.earned.plus(_tagged(earned, lane)), score=score)
        if lane.biasing is not None:
            rival = lane.biasing.rival.tilt(moves.rates)
            ratio = ratio_under(rival, moves.rates, drawn, self.holds_at_random)
            moved = moved._replace(rival_ratio=lane.rival_ratio * ratio)
        if lane.counts is not None:
            span = drawn.hold if self.holds_at_random else 1 / visit.tilt.total
            span = jnp.where(stuck, 0, span)
            move = jnp.where(drawn.jumped, drawn.move, -1)
            moved = moved._replace(counts=lane.counts.after(moves.rates, move, span))
        if self.tags is not None:
            moved = moved._replace(tags=self.tags(moved.state, lane.tags))
        moved = self.arrived(moved, made.jumped)
        if self.log_negligible is not None:
            faint = moved.log_weight.value < self.log_negligible
            if self.log_hopeless is not None:
                value = jnp.where(drawn.jumped, visit.log_values[drawn.move], jnp.inf)
                faint |= moved.log_weight.value + value < self.log_hopeless
            moved = roulette(moved, faint, noise[0])

        if task.timed:
            ended = ~drawn.can_move & ~(stuck | self.holds_at_random) | (drawn.hold == jnp.inf)
        else:
            ended = ~drawn.can_move | stuck
        reason = jnp.where(stuck & (task.discount is None), Phase.STUCK, Phase.MISSED)
        moved = moved._replace(phase=jnp.where(ended, reason, moved.phase).astype(jnp.int32))
        halted = lane._replace(phase=jnp.where(running, jnp.int32(Phase.FAULT), lane.phase))
        return select_lanes(running & ~invalid, moved, halted)._replace(
            state=moved.state, biasing=lane.biasing
        )

    def settle(self, lane: Walker) -> Walker:
        """Make the checks that are too dear for every step: the step limit, and self-loops."""
        phase = jnp.where(lane.steps >= self.max_steps, Phase.CUT, lane.phase)
        task, changes = self.task, self.changes
        may_loop = changes is not None and (
            changes.increments is None or not changes.used.any(axis=1).all()
        )
        if task.horizon is None and task.discount is None and may_loop:
            moves = self.stepped.moves(lane.state)
            trapped = successors.only_loops(changes, lane.state, moves)
            trapped &= ~self.is_invalid(lane.state, moves)
            trapped &= self.task.is_open(lane.time)
            phase = jnp.where(trapped, Phase.STUCK, phase)
        phase = jnp.where(is_running(lane), phase, lane.phase)
        return lane._replace(phase=phase.astype(jnp.int32))

    def potential(self, lane: Walker) -> Array:
        """The log of the path's weight times the guide's value, by which it is resampled."""
        log_weight = lane.log_weight.value
        if self.guide is not None:
            value = self.guide.log_values(lane.state[None], self.remaining(lane), lane.mode)[0]
            log_weight += jnp.where(lane.phase == Phase.SEEKING, value, 0)
        lost = lane.phase == Phase.MISSED
        lost |= (lane.phase == Phase.EXPIRED) & (self.task.final is None)
        lost |= (lane.phase == Phase.STUCK) & (self.task.earn is None)
        return jnp.where(lost, -jnp.inf, log_weight)

    def outcome(self, lane: Walker) -> Outcome:
        task, x, phase = self.task, lane.state, self.settle(lane).phase
        values = jnp.where(phase == Phase.HIT, self.task.paid_at(x), 0)[None]
        if task.final is not None:
            values += jnp.where(phase == Phase.EXPIRED, task.final(x, self.dynamics.params), 0)
        if lane.score is not None:
            paid = (phase == Phase.EXPIRED) | (phase == Phase.HIT)
            direct = jnp.where(paid, self.slopes(self.stepped, task, x)(final=1.0), 0)
            values = jnp.append(values, values * lane.score + direct)
        log_scale, values = lane.log_weight.value, _tagged(values, lane)
        if lane.earned is not None:
            log_scale = jnp.asarray(self.log_unit, float)
            paid = values * jnp.exp(lane.log_weight.value - log_scale)
            values = lane.earned.value + jnp.where(values == 0, 0, paid)
        return path_outcome(log_scale, values, lane.steps, phase, lane.log_weight.value, x)

    def visit(self, state: Array, earn: Any) -> tuple[Array, Array]:
        """The mean reward and holding time of `state`, where `earn` takes (x, moves, params)."""
        moves = self.dynamics.moves(state)
        hold = 1 / jnp.where(moves.rates.sum() > 0, moves.rates.sum(), jnp.inf)
        return hold * earn(state, moves, self.dynamics.params), hold

    def starting_from(self, starts: Starts) -> "Walk":
        return replace(self, starts=starts)

    def can_gain(self, state: Array, task: Task) -> Array:
        moves = self.dynamics.moves(state)
        going = jax.vmap(lambda y: holds(task.target, y) | ~holds(task.avoid, y))(moves.successors)
        earns = task.earn is not None and task.earn(state, moves, self.dynamics.params) != 0
        return earns | jnp.any(going & (moves.rates > 0))


def _tagged(values: Array, lane: Walker) -> Array:
    return values if lane.tags is None else jnp.append(values, jnp.abs(values[0]) * lane.tags)
