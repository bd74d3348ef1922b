"""SBML: events of one instant, triggers on the time, and events that set parameters."""

import itertools
import math
import random
from collections import Counter

import numpy as np
import pytest

import jaxrare as jr
from jaxrare.errors import InputError
from tests.formats.sbml_support import (
    about,
    document,
    event,
    moves,
    parameter,
    reaction,
    read,
    rows,
    species,
    tag,
)
from tests.support import approx, is_right

__all__ = ["read"]  # A fixture.

COUNTS = [species(name, 0) for name in "XYZ"]
BIRTH = reaction("birth", "-> X", "2")


@pytest.mark.parametrize(("persists", "z"), [(True, 5), (False, 0)])
def test_an_event_whose_trigger_is_turned_off_fires_only_if_it_persists(read, persists, z):
    alarm = event("Y > 2", priority=0, persists=persists, Z="Y + 1")
    pulse = event("X > 0", priority=9, Y="4"), event("X > 0", priority=8, Y="0")
    assert moves(read(document(*COUNTS, BIRTH, alarm, *pulse))) == {(1, 0, z): 2}


def test_a_newly_triggered_event_of_higher_priority_goes_first(read):
    events = [
        event("X > 0", priority=1, early=False, Z="3 * Z"),
        event("X > 0", priority=5, Y="1"),
        event("Y > 0", priority=3, early=False, Z="Z + 2"),
    ]
    assert moves(read(document(*COUNTS, BIRTH, *events))) == {(1, 1, 6): 2}


def test_an_event_fires_once_for_each_time_that_it_is_triggered(read):
    flashes = [event("X > 0", priority=20 - n, Y=str(1 - n % 2)) for n in range(10)]
    counter = event("Y > 0", priority=0, early=False, Z="Z + 1")
    assert moves(read(document(*COUNTS, BIRTH, *flashes, counter))) == {(1, 0, 5): 2}


def tied(trigger):
    """Of the six orders, the last event's value is left in Y."""
    return [event(trigger, priority=1, Y=value) for value in ("1", "2", "2")]


def test_equal_priorities_are_drawn_at_random(read):
    model = read(document(*COUNTS, BIRTH, *tied("X >= 2")))
    expected = [{(1, 0, 0): 2}, {(2, 1, 0): 2 / 3, (2, 2, 0): 4 / 3}]
    assert rows(model, [[0, 0, 0], [1, 0, 0]]) == list(map(about, expected))
    assert model.warnings == ()


def test_a_tie_at_the_start_gives_several_start_states(read):
    model = read(document(*COUNTS, BIRTH, *tied("X == 0")))
    assert jr.estimate(model, "P=? [ X=0 U Y=1 ]").estimate == approx(1 / 3)


def test_ties_at_fixed_times_are_drawn_independently(read):
    tally = event("time >= 1.5", Z="Y")
    model = read(document(*COUNTS, BIRTH, *tied("time >= 1"), tally, *tied("time >= 2")))
    result = jr.estimate(model, "P=? [ F=3 Y=1 & Z=1 ]", method="naive", paths=100_000, seed=0)
    assert is_right(result, 1 / 9)


def test_many_independent_events_of_one_priority_need_no_draw(read):
    flags = [species(f"F{n}", 0) for n in range(30)]
    events = [event("X > Y", priority=1, **{f"F{n}": "1"}) for n in range(30)]
    assert read(document(*COUNTS, *flags, BIRTH, *events)).width == 1


def test_events_that_trigger_each_other_for_ever_are_a_fault(read):
    model = read(document(*COUNTS, BIRTH, event("X > 1 && Y == 0", Y="1"), event("Y == 1", Y="0")))
    with pytest.raises(InputError, match=r"too long a chain of events.*X=1"):
        jr.estimate(model, "P=? [ F<=1 X=5 ]")


def test_a_cascade_with_too_many_cases_to_tell_apart(read):
    """Each event adds one to the X of its triggering, so X goes 1, 2, 3 and ends at 4."""
    limits = [species(f"L{n}", n) for n in range(1, 10)]
    events = [event(f"X * X >= L{n}", X="X + 1") for n in range(1, 10)]
    (successor,) = rows(read(document(species("X", 0), *limits, BIRTH, *events)), [range(10)])[0]
    assert successor[0] == 4


def by_the_specification(events, state, before, queue=()):
    """The chance of each final state. An event is a dictionary of Python formulas."""
    now = [eval(e["trigger"], {}, state) for e in events]
    queue = [(n, value) for n, value in queue if now[n] or events[n]["persists"]]
    queue += [(n, eval(e["value"], {}, state)) for n, e in enumerate(events) if now[n] > before[n]]
    if not queue:
        return {tuple(state.values()): 1}
    priorities = [eval(events[n]["priority"], {}, state) for n, _ in queue]
    first = [place for place, priority in enumerate(priorities) if priority == max(priorities)]
    found = Counter()
    for place in first:
        (n, value), rest = queue[place], queue[:place] + queue[place + 1 :]
        value = value if events[n]["early"] else eval(events[n]["value"], {}, state)
        later = by_the_specification(events, state | {events[n]["target"]: value}, now, rest)
        found.update({y: chance / len(first) for y, chance in later.items()})
    return found


@pytest.mark.parametrize("seed", range(8))
def test_random_events_agree_with_a_direct_reading_of_the_specification(read, seed):
    draw, events = random.Random(seed), []
    for source, target in ["XY", "XY", "XZ", "YZ", "YZ"]:  # No cycle, so every cascade ends.
        events.append(
            {
                "trigger": f"{source} {draw.choice(['>=', '>=', '==', '<'])} {draw.choice('123')}",
                "target": target,
                "value": draw.choice(["0", "2", f"{target} + 1", f"2 * {target}", "X + Z"]),
                "priority": draw.choice(["1", "1", "2", "Z"]),
                "early": draw.random() < 0.5,
                "persists": draw.random() < 0.5,
            }
        )
    written = [
        event(e["trigger"], held=True, **{e["target"]: e["value"]}, **{
            key: e[key] for key in ("priority", "early", "persists")
        })
        for e in events
    ]  # fmt: skip
    model = read(document(*COUNTS, reaction("r", "-> 2 X", "1"), *written))
    states = list(itertools.product(range(4), repeat=3))
    for x, row in zip(states, rows(model, states), strict=True):
        state = dict(zip("XYZ", x, strict=True))
        before = [eval(e["trigger"], {}, state) for e in events]
        assert row == about(dict(by_the_specification(events, state | {"X": x[0] + 2}, before))), x


@pytest.mark.parametrize(
    "trigger",
    ["time - t0 >= 0.2", "t0 + 1 <= 2 * time + 0.5", "0.3 - time <= 0", "time / t0 >= 3"],
)
def test_triggers_that_are_linear_in_the_time(read, trigger):
    events = event(trigger, Y="1"), event("time >= 0.3", Z="1")
    model = read(document(*COUNTS, parameter("t0", 0.1), BIRTH, *events))
    assert model.schedule.times == (0.3,), "the two events are simultaneous"
    assert (0, 1, 1, 1) in rows(model, [model.start])[0]


@pytest.mark.parametrize("method", ["auto", "naive"])
def test_fixed_times_join_the_clocks_of_a_model_with_delays(read, method):
    events = event("time >= 0.25", Y="1"), event("time >= 0.75", Y="2")
    model = read(document(*COUNTS, BIRTH, *events)).with_delays(birth=jr.laws.Gamma(3))
    result = jr.estimate(model, "P=? [ F<=2 Y=2 & X=0 ]", method=method, rel_error=0.02, seed=0)
    assert is_right(result, math.exp(-4.5) * (1 + 4.5 + 4.5**2 / 2))
    assert any("time > T" in text for text in result.warnings)


def test_a_trigger_on_a_time_that_events_choose(read):
    events = event("X >= 2", due="5"), event("time - due >= 1", Y="1")
    model = read(document(*COUNTS, parameter("due", 2, False), BIRTH, *events))
    assert model.schedule.times == (3, 6)
    early, late = rows(model, [[0, 0, 0, 0, 0], [2, 0, 0, 1, 0]])
    assert (0, 1, 0, 0, 1) in early and (2, 0, 0, 1, 1) in late


def test_an_event_that_triples_a_fractional_rate_constant(read):
    given = species("X", 0), parameter("k", 0.25, False), reaction("r", "-> X", "k")
    model = read(document(*given, event("X >= 1", k="3 * k")))
    exact = 1 - (0.75 * math.exp(-0.5) - 0.25 * math.exp(-1.5)) / 0.5
    assert jr.estimate(model, "P=? [ F<=2 X>=2 ]").estimate == approx(exact, rel=1e-6)
    assert model.params == {"k": 0.25}
    assert model.parse_property("P=? [ F k>0.5 ]").target(np.array([1, 1]))


def rates_along_a_path(model, steps):
    """The rate of a model's only move, as it is made again and again."""
    state, rates = tuple(model.start), []
    for _ in range(steps):
        ((state, rate),) = rows(model, [state])[0].items()
        rates.append(rate)
    return rates


@pytest.mark.parametrize(
    ("events", "rates"),
    [
        ([event("X >= 1", k="k / 3"), event("X >= 2", k="k + 0.1")], [1, 1 / 3, 1 / 3 + 0.1]),
        ([event("X == 1 || X == 3", k="k + 0.1"), event("X == 2", k="0.5")], [1, 1.1, 0.5, 0.6]),
        ([event("X == 1 || X == 3", k="1 / (X + 1)")], [1, 0.5, 0.5, 0.25]),
        ([event("X >= 1", kept="k", k="0.2"), event("X >= 2", k="kept / 2")], [1, 0.2, 0.5]),
        ([event("X >= 1", kept="X / 8"), event("X >= 2", k="kept * X")], [1, 1, 0.25]),
    ],
    ids=range(5),
)
def test_events_compute_fractional_parameters(read, events, rates):
    given = species("X", 0), parameter("k", 1, False), parameter("kept", 0, False)
    model = read(document(*given, reaction("r", "-> X", "k"), *events))
    assert rates_along_a_path(model, len(rates)) == about(rates)


def test_an_event_may_set_a_boundary_species_to_a_fraction(read):
    given = species("X", 0), species("S", 1, boundaryCondition=True), reaction("r", "-> X", "S")
    assert rates_along_a_path(read(document(*given, event("X > 0", S="0.3"))), 2) == [1, 0.3]


def test_a_concentration_is_assigned_in_the_size_that_holds_when_the_event_fires(read):
    model = read(
        document(
            tag("compartment", id="bag", size=0.5, constant=False),
            species("X", 0),
            species("Y", 0, hasOnlySubstanceUnits=False).replace('"cell"', '"bag"'),
            reaction("r", "-> X", "1 + Y"),
            event("X > 0", priority=2, bag="4 * bag"),
            event("X > 0", priority=1, Y="3", bag="3"),
        )
    )
    assert rates_along_a_path(model, 2) == [1, 1 + 3 * 2 / 3]
