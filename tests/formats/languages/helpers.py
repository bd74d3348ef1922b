from collections import Counter

import jax
import numpy as np

from jaxrare.exact import solve
from jaxrare.models.enumeration import enumerate_states, stopping_set


def as_row(successors, rates):
    """The total rate to each successor."""
    row = Counter()
    for y, rate in zip(np.asarray(successors).tolist(), np.asarray(rates).tolist(), strict=True):
        if rate != 0:
            row[tuple(y)] += rate
    return dict(row)


def row(model, *x):
    return as_row(*jax.jit(model.dynamics.moves)(np.array(x, np.int32))[:2])


def op(name, left, right):
    return {"op": name, "left": left, "right": right}


def bounded(name, low, high, start=None):
    type = {"kind": "bounded", "base": "int", "lower-bound": low, "upper-bound": high}
    return {"name": name, "type": type, "initial-value": low if start is None else start}


def edge(*assignments, guard=True, rate=None, action=None):
    """An edge of one destination. An assignment is (name, value) or (name, value, index)."""
    listed = [dict(zip(("ref", "value", "index"), each, strict=False)) for each in assignments]
    return {
        "location": "l",
        "guard": {"exp": guard},
        "destinations": [{"location": "l", "assignments": listed}],
        **({"rate": {"exp": rate}} if rate else {}),
        **({"action": action} if action else {}),
    }


def automaton(name, edges, **members):
    plain = {"name": name, "locations": [{"name": "l"}], "initial-locations": ["l"]}
    return {**plain, "edges": edges, **members}


def document(type, variables, automata, syncs=(), **members):
    actions = sorted({e["action"] for a in automata for e in a["edges"] if e.get("action")})
    return {
        "jani-version": 1,
        "name": "test",
        "type": type,
        "actions": [{"name": name} for name in actions],
        "variables": variables,
        "automata": automata,
        "system": {
            "elements": [{"automaton": each["name"]} for each in automata],
            "syncs": [{"synchronise": vector} for vector in syncs],
        },
        **members,
    }


def answer(model, text):
    query = model.parse_property(text)
    return solve(enumerate_states(model, stopping_set(model, query)), query).value
