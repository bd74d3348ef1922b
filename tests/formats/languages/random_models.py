"""Random models in three forms: PRISM text, a JANI document, and plain Python to interpret."""

import itertools
import math
import random
from collections import Counter
from typing import Any, NamedTuple

from tests.formats.languages.helpers import automaton, bounded, document, op

RANGES = {"x": (0, 3), "y": (-2, 2), "z": (1, 3)}
NAMES = [*RANGES, "b"]
MODULES = {"one": ["x"], "two": ["y"], "three": ["z", "b"]}
K = 0.7

_JANI = {"&": "∧", "|": "∨", "<=": "≤", ">=": "≥", "!=": "≠", "=>": "⇒", "<=>": "=", "mod": "%"}
_PYTHON = {
    "+": lambda a, b: a + b,
    "-": lambda a, b: a - b,
    "*": lambda a, b: a * b,
    "/": lambda a, b: a / b,
    "min": min,
    "max": max,
    "mod": lambda a, b: a % b,
    "pow": lambda a, b: a**b,
    "<": lambda a, b: a < b,
    "<=": lambda a, b: a <= b,
    ">": lambda a, b: a > b,
    ">=": lambda a, b: a >= b,
    "=": lambda a, b: a == b,
    "!=": lambda a, b: a != b,
    "&": lambda a, b: a and b,
    "|": lambda a, b: a or b,
    "=>": lambda a, b: b or not a,
    "<=>": lambda a, b: a == b,
}


class Term(NamedTuple):
    prism: str
    jani: Any
    value: Any  # A function of the state, which is a dictionary.


def atom(a):
    if isinstance(a, str):
        return Term(a, a, lambda s: K if a == "k" else s[a])
    return Term(f"({str(a).lower()})", a, lambda s: a)


def binary(name, a, b):
    text = f"{name}({a.prism}, {b.prism})" if name.isalpha() else f"({a.prism} {name} {b.prism})"
    jani = op(_JANI.get(name, name), a.jani, b.jani)
    return Term(text, jani, lambda s: _PYTHON[name](a.value(s), b.value(s)))


def conditional(c, a, b):
    jani = {"op": "ite", "if": c.jani, "then": a.jani, "else": b.jani}
    text = f"({c.prism} ? {a.prism} : {b.prism})"
    return Term(text, jani, lambda s: a.value(s) if c.value(s) else b.value(s))


def integer(rng, depth):
    kind = rng.random()
    if depth == 0 or kind < 0.35:
        return atom(rng.choice([*RANGES, *RANGES, -1, 0, 1, 2, 3]))
    a, b = integer(rng, depth - 1), integer(rng, depth - 1)
    if kind < 0.8:
        return binary(rng.choice(["+", "+", "-", "-", "*", "min", "max"]), a, b)
    if kind < 0.88:
        return binary(rng.choice(["mod", "pow"]), a, atom(rng.choice([2, 3, "z"])))
    if kind < 0.94:
        name, c = rng.choice(["floor", "ceil"]), binary("/", a, atom(rng.choice([2, 3, "z"])))
        rounded = getattr(math, name)
        return Term(
            f"{name}({c.prism})", {"op": name, "exp": c.jani}, lambda s: rounded(c.value(s))
        )
    return conditional(boolean(rng, depth - 1), a, b)


def boolean(rng, depth):
    kind = rng.random()
    if kind < 0.12:
        return atom(rng.choice(["b", "b", True]))
    if depth == 0 or kind < 0.55:
        comparison = rng.choice(["<", "<=", ">", ">=", "=", "!="])
        return binary(comparison, integer(rng, depth), integer(rng, 0))
    a = boolean(rng, depth - 1)
    if kind < 0.65:
        return Term(f"(!{a.prism})", {"op": "¬", "exp": a.jani}, lambda s: not a.value(s))
    return binary(rng.choice(["&", "&", "&", "|", "=>", "<=>"]), a, boolean(rng, depth - 1))


def new_value(rng, name):
    if name == "b":
        return boolean(rng, 1)
    if rng.random() < 0.15:  # It may leave the range.
        return binary(rng.choice("+-"), atom(name), rng.choice([atom(1), integer(rng, 1)]))
    low, high = RANGES[name]
    return binary("max", atom(low), binary("min", atom(high), integer(rng, 2)))


def weights(rng, continuous):
    if continuous:
        rates = [atom(2.5), atom("k"), binary("*", atom("k"), atom("x")), atom("z")]
        return [rng.choice(rates) for _ in range(rng.randint(1, 2))]
    p = rng.choice([atom(0.25), atom("k"), binary("/", atom("x"), atom(3))])
    return rng.choice([[atom(1)], [p, binary("-", atom(1), p)]])


class RandomModel:
    def __init__(self, seed):
        rng = random.Random(seed)
        self.continuous = seed % 2 == 0
        self.type = "ctmc" if self.continuous else "dtmc"
        self.modules = {
            module: [
                (
                    rng.choice([None, None, "a", "a", "c"]),
                    boolean(rng, 2),
                    [
                        (weight, {v: new_value(rng, v) for v in owned if rng.random() < 0.8})
                        for weight in weights(rng, self.continuous)
                    ],
                )
                for _ in range(rng.randint(2, 4))
            ]
            for module, owned in MODULES.items()
        }

    def prism(self):
        lines = [self.type, f"const double k = {K};"]
        for module, commands in self.modules.items():
            lines.append(f"module {module}")
            for v in MODULES[module]:
                lines.append(f"{v} : bool;" if v == "b" else "{} : [{}..{}];".format(v, *RANGES[v]))
            for action, guard, branches in commands:
                texts = [
                    f"{weight.prism} : "
                    + (" & ".join(f"({v}'={e.prism})" for v, e in updates.items()) or "true")
                    for weight, updates in branches
                ]
                lines.append(f"[{action or ''}] {guard.prism} -> {' + '.join(texts)};")
            lines.append("endmodule")
        return "\n".join(lines)

    def _edges(self, action, guard, branches):
        shared = {"location": "l", "guard": {"exp": guard.jani}, "action": action}
        ends = [
            {"location": "l", "assignments": [{"ref": v, "value": e.jani} for v, e in u.items()]}
            for _, u in branches
        ]
        pairs = [({"exp": w.jani}, end) for (w, _), end in zip(branches, ends, strict=True)]
        if self.continuous:
            return [{**shared, "rate": rate, "destinations": [end]} for rate, end in pairs]
        return [{**shared, "destinations": [{**end, "probability": p} for p, end in pairs]}]

    def jani(self):
        variables = [bounded(v, *RANGES[v]) for v in RANGES]
        variables.append({"name": "b", "type": "bool", "initial-value": False})
        automata = [
            automaton(module, [e for command in commands for e in self._edges(*command)])
            for module, commands in self.modules.items()
        ]
        vectors = [
            [
                action if any(c[0] == action for c in each) else None
                for each in self.modules.values()
            ]
            for action in "ac"
        ]
        return document(
            self.type,
            variables,
            automata,
            [vector for vector in vectors if any(vector)],
            actions=[{"name": "a"}, {"name": "c"}],
            constants=[{"name": "k", "type": "real", "value": K}],
        )

    @staticmethod
    def states():
        return list(itertools.product(*(range(a, b + 1) for a, b in RANGES.values()), (0, 1)))

    def row(self, x):
        """The rate to each successor of `x`, or None if a move leaves a variable's range."""
        s = dict(zip(NAMES, x, strict=True))
        everything = list(self.modules.values())
        choices = [(c,) for each in everything for c in each if c[0] is None and c[1].value(s)]
        for action in "ac":
            users = [each for each in everything if any(c[0] == action for c in each)]
            enabled = [[c for c in each if c[0] == action and c[1].value(s)] for each in users]
            choices += itertools.product(*enabled) if users else []
        row = Counter()
        for commands in choices:
            for branches in itertools.product(*(command[2] for command in commands)):
                rate = math.prod(weight.value(s) for weight, _ in branches)
                if rate == 0:
                    continue
                t = s | {v: e.value(s) for _, updates in branches for v, e in updates.items()}
                if any(not low <= t[v] <= high for v, (low, high) in RANGES.items()):
                    return None
                row[tuple(int(t[v]) for v in NAMES)] += rate / (self.continuous or len(choices))
        return dict(row)
