"""Open-PSA text, and random static trees with their answers by a truth table."""

import itertools
import random
from collections import Counter

import numpy as np

TIME = "<system-mission-time/>"


def x(tag, *children, **attributes):
    inner = "".join(c if isinstance(c, str) else f'<float value="{c!r}"/>' for c in children)
    own = "".join(f' {name}="{value}"' for name, value in attributes.items())
    return f"<{tag}{own}>{inner}</{tag}>"


def refer(*names):
    return "".join(x("event", name=name) for name in names)


def gate(name, kind, *inputs, **attributes):
    return x("define-gate", x(kind, refer(*inputs), **attributes), name=name)


def event(name, chance):
    return x("define-basic-event", chance, name=name)


def parameter(name, value):
    return x("define-parameter", value, name=name)


def alone(chance):
    return gate("top", "or", "A") + event("A", chance)


def at(time):
    return f'P=? [ F={time} "failed" ]'


MEANINGS = {
    "and": lambda count, size, _: count == size,
    "or": lambda count, size, _: count > 0,
    "atleast": lambda count, size, least: count >= least,
    "not": lambda count, size, _: count == 0,
    "nor": lambda count, size, _: count == 0,
    "nand": lambda count, size, _: count < size,
    "xor": lambda count, size, _: count % 2 == 1,
}


class RandomTree:
    def __init__(self, seed, events, gates, negations):
        draw, kinds = random.Random(seed), list(MEANINGS)[: None if negations else 3]
        self.chances = {f"e{n}": round(draw.uniform(0.02, 0.5), 3) for n in range(events)}
        self.gates, loose = {}, list(self.chances)
        for name in [*(f"g{n}" for n in range(gates)), "top"]:
            kind = draw.choice([*kinds, "and", "or"]) if name != "top" else "atleast"
            draw.shuffle(loose)
            inputs = [loose.pop() for _ in range(len(loose) if name == "top" else len(loose) // 4)]
            inputs = list(dict.fromkeys(inputs + draw.sample([*self.chances, *self.gates], 2)))
            loose += inputs[1:] * (kind == "not")
            self.gates[name] = kind, inputs[: 1 if kind == "not" else None], 2
            loose = [*dict.fromkeys(loose), name]
        self.states = np.arange(2**events)[:, None] >> np.arange(events) & 1 == 1
        down = dict(zip(self.chances, self.states.T, strict=True))
        for name, (kind, inputs, least) in self.gates.items():
            down[name] = MEANINGS[kind](sum(1 * down[i] for i in inputs), len(inputs), least)
        self.is_down = down["top"]

    def probability(self, **changes):
        chances = np.array(list((self.chances | changes).values()))
        return np.where(self.states, chances, 1 - chances).prod(axis=1) @ self.is_down

    def cut_sets(self):
        covered, numbers = self.is_down.copy(), np.arange(len(self.is_down))
        has_smaller = np.zeros_like(covered)
        for bit, column in enumerate(self.states.T):
            covered[column] |= covered[numbers[column] - 2**bit]
        for bit, column in enumerate(self.states.T):
            has_smaller[column] |= covered[numbers[column] - 2**bit]
        rows = self.states[self.is_down & ~has_smaller]
        return {frozenset(itertools.compress(self.chances, row)) for row in rows}

    def by_order(self):
        return dict(Counter(map(len, self.cut_sets())))

    def open_psa(self):
        gates = (
            gate(name, kind, *inputs, **{"min": least} if kind == "atleast" else {})
            for name, (kind, inputs, least) in self.gates.items()
        )
        return "\n".join([*gates, *itertools.starmap(event, self.chances.items())])

    def galileo(self):
        lines = [
            f"{name} {kind.replace('atleast', f'vot{least}')} {' '.join(inputs)};"
            for name, (kind, inputs, least) in self.gates.items()
        ]
        return "\n".join(
            ["toplevel top;", *lines, *(f"{n} prob={p};" for n, p in self.chances.items())]
        )
