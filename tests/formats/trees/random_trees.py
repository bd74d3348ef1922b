"""Small random fault trees, with every kind of gate, rule and basic event."""

import random

from tests.formats.trees.interpreter import SPARES, Event, FaultTree, Gate

GATES = ("and", "or", "vot", "pand", "por", "pand-ex", "por-ex", *SPARES)
RULES = ("fdep", "pdep", "seq", "mutex")


def _event(draw, repairs):
    repair = draw.choice([0, 0.8, 2.0]) if repairs else 0
    if draw.random() < 0.12:
        return Event(prob=draw.choice([0.3, 0.6, 1.0]), repair=repair)
    rate = draw.choice([0.0, *(tenths / 10 for tenths in range(3, 15))])
    phases = 2 if draw.random() < 0.12 else 1
    return Event(rate, draw.choice([None, 0.0, 0.3, 1.0]), None, phases, repair)


def random_tree(seed):
    """Every third has repairs. The seed also fixes the kinds of the first gate and rule."""
    draw, repairs = random.Random(seed), seed % 3 == 2
    events = {f"e{n}": _event(draw, repairs) for n in range(5 if repairs else 6)}
    gates, loose = {}, list(events)
    for number in range(draw.randint(3, 4)):
        kind = draw.choice([*GATES, *SPARES]) if number else GATES[seed % len(GATES)]
        draw.shuffle(loose)
        children = [loose.pop() for _ in range(min(len(loose), draw.choice([1, 2, 2, 2, 3])))]
        spares = [c for gate in gates.values() if gate.kind in SPARES for c in gate.children[1:]]
        shared = draw.choice(spares if kind in SPARES and spares else [*events, *gates])
        if shared not in children and (len(children) < 2 or draw.random() < 0.3):
            children.append(shared)
        gates[f"g{number}"] = Gate(kind, children, draw.randint(1, len(children)))
        loose.append(f"g{number}")
    gates["top"] = Gate(draw.choice(["and", "or", "vot", "pand"]), loose, min(2, len(loose)))
    rules = {}
    for number in range(draw.randint(1, 3)):
        kind = draw.choice([*RULES, "fdep", "fdep"]) if number else RULES[seed % len(RULES)]
        first = draw.choice([*events, *gates][:-1])
        others = draw.sample([name for name in events if name != first], draw.choice([1, 1, 2]))
        rules[f"r{number}"] = Gate(kind, [first, *others], draw.choice([0.25, 0.7]))
    return FaultTree("top", events, gates, rules)
