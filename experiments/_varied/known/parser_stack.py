"""A recursive-descent parser fed random expressions: the mean time until its stack overflows.

The state is the whole stack of return points. What happens inside a call depends only on the callee
and on the frames left free. So a call's chance of overflowing, and its mean length, follow from
those with one frame fewer, by a small linear system for each depth.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxrare as jr

RETURN, MAIN, SUM, MORE_TERMS, TERM, SUFFIX, ARGUMENTS, MORE_ARGUMENTS = range(8)

# What a frame at each point may do: the probability, what it calls, and where it then resumes.
GRAMMAR = {
    MAIN: [(1.0, SUM, MAIN)],
    SUM: [(0.95, TERM, MORE_TERMS), (0.05, SUM, MORE_TERMS)],
    MORE_TERMS: [(0.3, TERM, MORE_TERMS), (0.7, RETURN, RETURN)],
    TERM: [(0.8, RETURN, RETURN), (0.11, SUM, SUFFIX), (0.09, ARGUMENTS, SUFFIX)],
    SUFFIX: [(0.1, ARGUMENTS, SUFFIX), (0.9, RETURN, RETURN)],
    ARGUMENTS: [(0.8, SUM, MORE_ARGUMENTS), (0.2, RETURN, RETURN)],
    MORE_ARGUMENTS: [(0.4, SUM, MORE_ARGUMENTS), (0.6, RETURN, RETURN)],
}


def _frames(small: bool) -> int:
    return 8 if small else 56


def posed(small: bool = False) -> tuple[Any, Any]:
    frames = _frames(small)
    table = np.zeros((len(GRAMMAR) + 1, 3, 3))
    for point, choices in GRAMMAR.items():
        table[point, : len(choices)] = choices
    callees, resumes = table[..., 1].astype(np.int32), table[..., 2].astype(np.int32)
    places = np.arange(1, frames + 1)

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        depth = x[0]
        top = x[jnp.clip(depth, 1, frames)]
        callee, resume = jnp.asarray(callees)[top, :, None], jnp.asarray(resumes)[top, :, None]
        stack = jnp.where(places == depth, resume, jnp.where(places == depth + 1, callee, x[1:]))
        after = jnp.concatenate([depth + jnp.where(callee == RETURN, -1, 1), stack], axis=1)
        chances = jnp.asarray(params["chances"])[top]
        return jnp.where(depth > frames, x, after), chances

    model = jr.EventModel(
        events,
        start=[1, MAIN] + [0] * (frames - 1),
        params={"chances": table[..., 0]},
        continuous=False,
        variables=["depth", *(f"frame{place}" for place in places)],
        labels={"overflow": lambda x: x[0] > frames},
    )
    return model, jr.TotalReward(1, until="overflow")


def answer(small: bool = False) -> float:
    size = len(GRAMMAR) + 1
    overflow, steps = np.ones(size), np.zeros(size)  # of a call that finds no frame free
    for _ in range(_frames(small) - 1):
        system, sides = np.eye(size), np.zeros((size, 2))
        for point in range(SUM, size):
            sides[point, 1] = 1
            for chance, callee, resume in GRAMMAR[point]:
                if callee != RETURN:
                    system[point, resume] -= chance * (1 - overflow[callee])
                    sides[point] += chance * np.array([overflow[callee], steps[callee]])
        overflow, steps = np.linalg.solve(system, sides).T
    return float((1 + steps[SUM]) / overflow[SUM])
