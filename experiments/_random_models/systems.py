"""Random structures: a system, a cause that its target does not name, and perhaps a flag.

Every structure has the labels "down", "busy" and "home", and can return home from any state. The
parameter "strain" sets how rare "down" is, and "onset", if there is one, how often the cause acts.
The reward "gain" is earned everywhere, with "stake" more while down; the others only while down.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.random import Generator

from experiments._random_models.structure import Reward, Structure
from experiments._random_models.terms import (
    FALSE,
    TRUE,
    Term,
    count,
    every,
    named,
    some,
    term,
    total,
    where,
)

_Item = TypeVar("_Item")


class _Cause(NamedTuple):
    """What a cause does to the system while it acts."""

    harm: Term | None = None
    """A factor on failures and arrivals."""
    relief: Term | None = None
    """A factor on repairs and services."""
    shock: Term | None = None
    """When several parts can fail at once."""
    fatal: Term | None = None
    """When the system is down whatever its own state."""


def _pick(random: Generator, items: Sequence[_Item]) -> _Item:
    return items[int(random.integers(len(items)))]


def _trait(model: Structure, random: Generator, *choices: str) -> str:
    model.traits.append(_pick(random, choices))
    return model.traits[-1]


def _scaled(rate: Term, factor: Term | None) -> Term:
    return rate if factor is None else rate * factor


def _switch(model: Structure, name: str, on: Term, off: Term, allowed: Term | None = None) -> Term:
    switch = model.variable(name)
    model.command(~switch if allowed is None else ~switch & allowed, on, False, **{name: TRUE})
    model.command(switch, off, False, **{name: FALSE})
    return switch


def _cause(model: Structure, random: Generator, effects: Sequence[str]) -> _Cause:
    if random.random() < 0.12:
        return _Cause()
    onset, ending = model.parameter("onset", 1e-5, 1e-5), model.parameter("ending", 0.1, 0.8)
    shape = _trait(model, random, "switch", "switch", "pool", "sequence")
    if shape == "switch":
        active = _switch(model, "cause", onset, ending)
    elif shape == "sequence":
        first = _switch(model, "first", onset, ending)
        active = _switch(model, "second", model.parameter("spread", 1e-3, 5e-2), ending, first)
    else:
        top = _pick(random, (2, 3))
        lost, spread = model.variable("lost", top), model.parameter("spread", 3e-3, 5e-2)
        model.command(lost < top, where(lost < 1, onset, spread), lost=lost + 1)
        model.command(lost >= 1, ending, lost=lost - 1)
        active = lost >= top
    effect = _trait(model, random, *effects)
    if effect == "stress":
        return _Cause(harm=where(active, model.parameter("stress", 30, 300), 1))
    if effect == "surge":
        return _Cause(harm=where(active, model.parameter("surge", 2.5, 6), 1))
    if effect == "stall":
        return _Cause(relief=where(active, model.parameter("stall", 1e-3, 0.1), 1))
    return _Cause(shock=active) if effect == "shock" else _Cause(fatal=active)


def _factors(model: Structure, name: str, size: int, spread: float) -> list[Term]:
    """A factor for each part, within `spread` of one either way."""
    if spread == 1:
        return [model.parameter(name, 0.7, 1.4)] * size
    return [model.parameter(f"{name}{i}", 1 / spread, spread) for i in range(size)]


def _nested(random: Generator, failed: list[Term], gate: str) -> Term:
    """A tree of alternating gates, with `gate` at its top."""
    if len(failed) <= 2:
        return every(failed) if gate == "and" or random.random() < 0.3 else some(failed)
    if len(failed) == 3:
        return count(failed) >= 2
    cut = int(random.integers(2, len(failed) - 1))
    join, below = (every, "or") if gate == "and" else (some, "and")
    return join(_nested(random, side, below) for side in (failed[:cut], failed[cut:]))


def _cut_sets(model: Structure, random: Generator, failed: list[Term]) -> Term:
    """When the system is down, which takes at least three failed parts."""
    size, shape = (
        len(failed),
        _trait(model, random, "k-of-n", "weighted", "nested", "nested", "row"),
    )
    if shape == "k-of-n":
        return count(failed) >= int(random.integers(3, min(size, 7)))
    if shape == "weighted":
        weights = random.permutation(np.arange(size) % 3 + 1).tolist()
        lost = total(where(part, weight, 0) for part, weight in zip(failed, weights, strict=True))
        return lost >= max(7, round(0.6 * sum(weights)))
    if shape == "row":
        run = _pick(random, (3, 4, 4))
        return some(every(failed[i : i + run]) for i in range(size - run + 1))
    names = [f"input{i}" for i in range(size)]
    while True:
        tree = _nested(random, [named(name) for name in names], _pick(random, ("and", "or")))
        pairs = ({name: name in pair for name in names} for pair in combinations(names, 2))
        if not any(tree.value(pair, np) for pair in pairs):
            return tree.substituted(dict(zip(names, failed, strict=True)))


def _parts(model: Structure, random: Generator, cause: _Cause) -> tuple[Term, Term]:
    """Parts that fail, at once or by way of wear, and are mended."""
    size, worn = _pick(random, ((7, 0), (8, 0), (8, 0), (9, 0), (6, 2), (7, 2)))
    unlike = _trait(model, random, "alike", "unlike", "unlike", "unlike") == "unlike"
    strain = _scaled(model.parameter("strain", 3e-3, 3e-3), cause.harm)
    failures = _factors(model, "fail", size, 4 if unlike else 1)
    repairs = _factors(model, "mend", size, _pick(random, (2, 6)) if unlike else 1)
    parts = [model.variable(f"part{i}", 2 if i < worn else 1) for i in range(size)]
    failed = [part >= 2 if i < worn else part for i, part in enumerate(parts)]
    crew = _trait(model, random, "own-repair", "shared-repair", "priority-repair")
    for i, part in enumerate(parts):
        name, guard, repair = f"part{i}", failed[i], _scaled(repairs[i], cause.relief)
        if crew == "shared-repair":
            repair = repair / (count(failed[:i] + failed[i + 1 :]) + 1)
        elif crew == "priority-repair" and i >= 3:
            guard = guard & ~some(failed[: i - i % 3])
        if i < worn:
            rate = where(part < 1, strain * failures[i] * 3, model.parameter("decay", 0.05, 0.5))
            model.command(part < 2, rate, False, **{name: part + 1})
            model.command((part >= 1) & (part < 2), repairs[i], False, **{name: term(0)})
        else:
            model.command(~part, strain * failures[i], False, **{name: TRUE})
        model.command(guard, repair, True, **{name: term(0) if i < worn else FALSE})
    if cause.shock is not None:
        for _ in range(2):
            struck = random.choice(range(worn, size), 3, replace=False)
            rate = model.parameter("shock", 0.02, 0.5)
            guard = cause.shock & ~every(failed[i] for i in struck)
            model.command(guard, rate, False, **{f"part{i}": TRUE for i in struck})
    shuffled = [failed[i] for i in random.permutation(size)]
    return _cut_sets(model, random, shuffled), some(failed)


def _buffer(model: Structure, random: Generator, cause: _Cause) -> tuple[Term, Term]:
    """A buffer that fills only while several slow sources are on."""
    size, top = int(random.integers(4, 6)), int(random.integers(15, 31))
    strain = _scaled(model.parameter("strain", 1e-2, 1e-2), cause.harm)
    spread = 2 if _trait(model, random, "alike", "unlike", "unlike") == "unlike" else 1
    on, off, peaks = (_factors(model, name, size, spread) for name in ("wake", "rest", "peak"))
    sources = [_switch(model, f"source{i}", strain * on[i], off[i] * 0.4) for i in range(size)]
    load = total(where(source, peak, 0) for source, peak in zip(sources, peaks, strict=True))
    queue, service = model.variable("queue", top), model.parameter("service", 4, 6)
    model.command(some(sources) & (queue < top), load, queue=queue + 1)
    model.command(queue >= 1, _scaled(service, cause.relief), True, queue=queue - 1)
    return queue >= top, queue >= 1


def _tandem(model: Structure, random: Generator, cause: _Cause) -> tuple[Term, Term]:
    """Queues in a row, where a full one blocks the one before it."""
    size = _pick(random, (2, 2, 3))
    top = int(random.integers(16, 31) if size == 2 else random.integers(8, 11))
    queues = [model.variable(f"queue{i}", top) for i in range(size)]
    arrival = _scaled(model.parameter("strain", 0.4, 0.4), cause.harm)
    model.command(queues[0] < top, arrival, queue0=queues[0] + 1)
    weak = random.integers(size)
    for i, service in enumerate(_factors(model, "service", size, 1.4)):
        guard, updates = queues[i] >= 1, {f"queue{i}": queues[i] - 1}
        if i + 1 < size:
            guard, updates[f"queue{i + 1}"] = guard & (queues[i + 1] < top), queues[i + 1] + 1
        model.command(guard, _scaled(service, cause.relief if i == weak else None), True, **updates)
    watched = total(queues) if _trait(model, random, "sum", "one") == "sum" else queues[weak]
    return watched >= top, total(queues) >= 1


def _farm(model: Structure, random: Generator, cause: _Cause) -> tuple[Term, Term]:
    """A queue whose unlike servers break down, and share one fitter."""
    size, top = int(random.integers(3, 5)), int(random.integers(20, 41))
    strain = model.parameter("strain", 1, 1)
    failures, speeds = _factors(model, "fail", size, 3), _factors(model, "speed", size, 2)
    broken = count(named(f"server{i}") for i in range(size))
    repair = model.parameter("mend", 0.3, 1) / where(broken < 1, 1, broken)
    wear = _scaled(strain * 1e-3, cause.harm)
    servers = [_switch(model, f"server{i}", wear * failures[i], repair) for i in range(size)]
    service = total(where(server, 0, speed) for server, speed in zip(servers, speeds, strict=True))
    queue = model.variable("queue", top)
    model.command(queue < top, strain, queue=queue + 1)
    guard = (queue >= 1) & ~every(servers)
    model.command(guard, _scaled(service, cause.relief), True, queue=queue - 1)
    return queue >= top, queue >= 1


def _protocol(model: Structure, random: Generator, cause: _Cause) -> tuple[Term, Term]:
    """A sender that gives up after too many tries at one of several unlike links, which fade."""
    size, top = int(random.integers(2, 4)), int(random.integers(5, 9))
    place, tries = model.variable("place", 3), model.variable("tries", top)
    idle, sending, waiting, given_up = (place.equals(i) for i in range(4))
    link, strain = model.variable("link", size), model.parameter("strain", 0.03, 0.03)
    per_link = _trait(model, random, "hop-by-hop", "end-to-end") == "hop-by-hop"
    fading, clearing = model.parameter("fading", 1e-3, 1e-2), model.parameter("clearing", 0.2, 1)
    depth, delivery = model.parameter("depth", 2, 6), _scaled(term(1), cause.relief)
    model.command(idle, model.parameter("offer", 0.3, 1), place=term(1))
    for i, loss in enumerate(_factors(model, "loss", size, 2)):
        faded, in_use = _switch(model, f"faded{i}", fading, clearing), sending & link.equals(i)
        loss = _scaled(strain * loss * where(faded, depth, 1), cause.harm)
        model.command(in_use, loss, place=term(2))
        model.command(in_use, delivery, True, link=link + 1, tries=term(0) if per_link else tries)
    timeout, anew = term(3), {"place": term(0), "tries": term(0), "link": term(0)}
    retry = {"place": term(1), "tries": tries + 1, "link": link if per_link else term(0)}
    model.command(waiting & (tries < top), timeout, False, **retry)
    model.command(waiting & (tries >= top), timeout, place=term(3))
    model.command(sending & (link >= size), term(3), True, **anew)
    model.command(given_up, model.parameter("restart", 0.1, 1), True, **anew)
    return given_up, ~idle


def _reactions(model: Structure, random: Generator, cause: _Cause) -> tuple[Term, Term]:
    """A product made by a scarce catalyst, which needs an open promoter or a pair of monomers."""
    top, most = int(random.integers(18, 31)), int(random.integers(4, 7))
    product, catalyst = model.variable("product", top), model.variable("catalyst", most)
    strain = _scaled(model.parameter("strain", 0.1, 0.1), cause.harm)
    decay = _scaled(model.parameter("decay", 1, 2), cause.relief)
    making = catalyst * model.parameter("yield", 0.8, 1.6)
    if _trait(model, random, "gene", "autocatalysis") == "gene":
        on, off = (_factors(model, name, 2, 2) for name in ("bind", "unbind"))
        bound = [_switch(model, f"site{i}", strain * on[i], off[i]) for i in range(2)]
        rate = where(every(bound), model.parameter("burst", 1, 3), strain * 0.1)
        model.command(catalyst < most, rate, catalyst=catalyst + 1)
    else:
        monomer = model.variable("monomer", 4)
        model.command(monomer < 4, strain, monomer=monomer + 1)
        model.command(monomer >= 1, monomer * 1.0, monomer=monomer - 1)
        pairing = monomer * (monomer - 1) * model.parameter("pairing", 0.05, 0.3)
        guard = (monomer >= 2) & (catalyst < most)
        model.command(guard, pairing, monomer=monomer - 2, catalyst=catalyst + 1)
        making = making + product * model.parameter("feedback", 0.1, 0.25)
    model.command(catalyst >= 1, catalyst * decay, catalyst=catalyst - 1)
    busy = product + catalyst >= 1
    model.command(busy & (product < top), making, product=product + 1)
    model.command(product >= 1, product * 0.5, True, product=product - 1)
    return product >= top, busy


def _flagged(model: Structure, random: Generator, down: Term) -> Term:
    """The condition, or a flag that follows it: late by a monitor, or in the same update."""
    style = _pick(random, ("", "", "monitor", "flag"))
    if not style:
        return down
    model.traits.append(style)
    flag = model.variable("flag")
    if style == "monitor":
        rate = model.parameter("notice", 1, 5)
        model.command(down & ~flag, rate, flag=TRUE)
        model.command(~down & flag, rate, flag=FALSE)
        return flag
    for command in model.commands:
        if (after := down.substituted(command.updates)) != down:
            command.updates["flag"] = after
    return flag


_SYSTEMS = {
    "parts": (_parts, ("stress", "stress", "stress", "stall", "shock", "fatal")),
    "buffer": (_buffer, ("stress", "stall")),
    "tandem": (_tandem, ("surge", "stall", "stall", "fatal")),
    "farm": (_farm, ("stress", "stall")),
    "protocol": (_protocol, ("stress", "stall")),
    "reactions": (_reactions, ("stress", "stall")),
}


def random_structure(random: Generator, family: str, continuous: bool) -> Structure:
    model = Structure(continuous, [family])
    system, effects = _SYSTEMS[family]
    cause = _cause(model, random, effects)
    down, busy = system(model, random, cause)
    down = _flagged(model, random, down if cause.fatal is None else down | cause.fatal)
    home = every(~named(v.name) if v.top == 1 else named(v.name) < 1 for v in model.variables)
    model.labels = {"down": down, "busy": busy, "home": home}
    outage = where(down, 1, 0)
    model.rewards = {
        "outage": Reward(outage),
        "debt": Reward(where(down, -1, 0)),
        "bills": Reward(outage * 0.1, outage if continuous else None),
        "gain": Reward(where(busy, 2, 1) + model.parameter("stake", 1, 1) * outage),
    }
    return model
