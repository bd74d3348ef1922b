"""Repair crews and inspections, as variables and as expressions of the state."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

from jaxrare.caching import cached_property
from jaxrare.formats.galileo.attributes import Attributes
from jaxrare.formats.galileo.gates import Instant
from jaxrare.formats.galileo.statements import CREWS, INSPECTION
from jaxrare.formats.galileo.tree import DEPENDENCIES, Tree
from jaxrare.formats.language import expressions as ex
from jaxrare.formats.language.expressions import Expr, apply, literal

MAX_QUEUE = 40
_QUEUES = ("ru", "fcfs")


def _place(event: str) -> str:
    """The variable for an event's place in its crew's queue: one in repair, and zero if absent."""
    return f"{event}#place"


def _is_held(after: Instant, event: str) -> Expr:
    """Whether a dependency would bring the event down again at once."""
    tree = after.tree
    rules = (rule for rule in tree.of_kind(*DEPENDENCIES) if event in tree.children[rule][1:])
    return ex.any_of(after.failed[tree.children[r][0]] & after.forces(r) for r in rules)


def can_be_repaired(now: Instant, event: str) -> Expr:
    after = now.repaired(event)
    return now.failed[event] & ~_is_held(after, event) & after.is_allowed(event)


@dataclass(eq=False)
class Maintenance:
    attributes: Attributes

    def __post_init__(self) -> None:
        served: set[str] = set()
        for crew in self.tree.of_kind(*CREWS):
            element = self.tree.elements[crew]
            for name, place in element.children:
                if "repair" not in self.attributes.written.get(name, ()):
                    raise place.error(f"{crew} can serve only basic events that have a repair")
                if name in served:
                    raise place.error(f"{name} is listed twice among the children of crews")
                served.add(name)
            if element.kind in _QUEUES and len(element.children) > MAX_QUEUE:
                raise element.place.error(
                    f"a queue for repairs may have at most {MAX_QUEUE} events"
                )
        for name in self.inspections:
            for event in self.renewed_by(name):
                self._check_inspected(name, event)

    def _check_inspected(self, inspection: str, event: str) -> None:
        element = self.tree.elements[event]
        if self.tree.restrictions(event):
            raise element.place.error(f"{event} is under a seq or mutex, so it cannot be inspected")
        if element.laws.keys() - {"repair"} and len(self.renewed_by(inspection)) > 1:
            raise element.place.error(
                f"{inspection} may renew {event} while it works, which needs an exponential life "
                "or one in phases; give it an inspection of its own"
            )

    @property
    def tree(self) -> Tree:
        return self.attributes.tree

    @property
    def inspections(self) -> list[str]:
        return self.tree.of_kind(INSPECTION)

    def renewed_by(self, inspection: str) -> list[str]:
        below = set().union(*map(self.tree.below, self.tree.children[inspection]))
        return [name for name in self.attributes.written if name in below]

    @cached_property
    def _members(self) -> dict[str, list[str]]:
        """Each crew's events, the most urgent first."""
        found = {crew: self.tree.children[crew] for crew in self.tree.of_kind(*CREWS)}
        for crew in self.tree.of_kind("prio"):
            found[crew] = sorted(
                found[crew], key=lambda n: -self.attributes.number(n, "prio", 0, 1e9)
            )
        return found

    def variables(self) -> Iterator[tuple[str, str, int]]:
        """Each name, with its element and its greatest value."""
        for name in self.inspections:
            if (phases := self.tree.elements[name].threshold) > 1:
                yield name, name, phases - 1
        for crew, events in self._members.items():
            if self.tree.elements[crew].kind in _QUEUES:
                yield from ((_place(event), crew, len(events)) for event in events)
            else:
                yield crew, crew, len(events)

    def is_served(self, event: str, now: Instant) -> Expr:
        for crew, events in self._members.items():
            if event in events and _place(event) in now.values:
                return apply("=", now.values[_place(event)], ex.ONE)
            if event in events:
                return apply("=", now.values[crew], literal(events.index(event) + 1))
        return ex.TRUE

    @staticmethod
    def _queue(waits: Mapping[str, Expr], now: Instant) -> dict[str, Expr]:
        """Those that stay move up, and the others join in their order."""
        places = {name: now.values[_place(name)] for name in waits}
        stays = {name: waits[name] & apply(">", places[name], ex.ZERO) for name in waits}
        found, ahead = {}, ex.total(map(ex.indicator, stays.values()))
        for name, place in places.items():
            before = (stays[n] & apply("<=", own, place) for n, own in places.items())
            ahead = apply("+", ahead, ex.indicator(waits[name] & ~stays[name]))
            cases = [(stays[name], ex.total(map(ex.indicator, before))), (waits[name], ahead)]
            found[_place(name)] = ex.first_of(cases, ex.ZERO)
        return found

    def _waiting(self, crew: str, now: Instant) -> dict[str, Expr]:
        return {
            n: can_be_repaired(now, n) if n in now.values else ex.FALSE for n in self._members[crew]
        }

    def assigned(self, after: Instant, mended: str | None = None) -> Iterator[tuple[Expr, Instant]]:
        """With the crews at their next jobs: each way in which they may choose, and its chance.

        `mended` is the event whose repair has just ended.
        """
        now, values, chooser = after.read() if self._members else after, dict(after.values), None
        for crew in self._members:
            waits, kind = self._waiting(crew, now), self.tree.elements[crew].kind
            if kind in _QUEUES:
                values |= self._queue(waits, now)
                continue
            jobs = [(waiting, literal(number)) for number, waiting in enumerate(waits.values(), 1)]
            goes_on = ex.any_of(waiting & apply("=", now.values[crew], n) for waiting, n in jobs)
            values[crew] = apply("?", goes_on, now.values[crew], ex.first_of(jobs, ex.ZERO))
            chooser = (crew, jobs) if kind == "random" and mended in waits else chooser
        if chooser is None:
            yield literal(1.0), replace(after, values=values)
            return
        crew, jobs = chooser
        count = ex.total(ex.indicator(waiting) for waiting, _ in jobs)
        for waiting, number in [*jobs, (apply("=", count, ex.ZERO), ex.ZERO)]:
            chance = apply("/", ex.indicator(waiting), apply("max", count, ex.ONE))
            yield chance, replace(after, values=values | {crew: number})

    def _is_noticed(self, name: str, now: Instant) -> Expr:
        if name not in now.phases:
            return now.failed[name]
        last = now.phases[name]
        phase = self.attributes.number(name, "interval", last, last)
        return apply(">=", now.values[name], literal(max(int(phase), 1)))

    def inspected(self, inspection: str, now: Instant) -> Instant:
        """After a phase of an inspection. At the last, if a child is noticed, all are renewed."""
        phase, last = (
            now.values.get(inspection, ex.ZERO),
            self.tree.elements[inspection].threshold - 1,
        )
        is_due = apply("=", phase, literal(last))
        renews = is_due & ex.any_of(
            self._is_noticed(n, now) for n in self.tree.children[inspection]
        )
        events = [name for name in self.renewed_by(inspection) if name in now.values]
        reached = set().union(*map(self.tree.above, events))

        def renewed(conditions: Mapping[str, Expr]) -> Instant:
            values = {
                name: apply("?", own, ex.ZERO, now.values[name])
                if name in now.phases
                else now.values[name] & ~own
                for name, own in conditions.items()
            }
            return now.changed(values, reached, mending=True)

        after = renewed(dict.fromkeys(events, renews))
        after = renewed({name: renews & ~_is_held(after, name) for name in events})
        if inspection in now.values:
            after.values[inspection] = apply("?", is_due, ex.ZERO, apply("+", phase, ex.ONE))
        return after
