"""Ribosomes move along a transcript in single file, and a protein finished during a jam is tagged.

There is a jam if the head, the body or the tail of the transcript is crowded, or the whole of it
is. The question is the long-run rate at which tagged proteins are made.

This is the totally asymmetric exclusion process with open ends. Its stationary weights are products
of two matrices (Derrida, Evans, Hakim and Pasquier), here in a form with no negative entries. They
are multiplied out site by site, keeping count of the ribosomes in each stretch.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxrare as jr

INITIATION, TERMINATION = 0.1, 0.6  # a step along the transcript has rate 1


def _instance(small: bool) -> tuple[list[int], list[int]]:
    """The sites in each stretch, and the ribosomes that jam each stretch or the whole."""
    return ([3, 4, 3], [3, 4, 3, 6]) if small else ([11, 14, 13], [11, 12, 13, 21])


def _jammed(counts: Any, limits: list[int]) -> Any:
    head, body, tail = counts
    local = (head >= limits[0]) | (body >= limits[1]) | (tail >= limits[2])
    return local | (head + body + tail >= limits[3])


def posed(small: bool = False) -> tuple[Any, Any]:
    stretches, limits = _instance(small)
    sites = sum(stretches)
    body, tail = stretches[0], stretches[0] + stretches[1]
    one = np.eye(sites, dtype=np.int32)
    changes = np.concatenate([one[:1], one[1:] - one[:-1], -one[-1:]])

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        on = x.astype(float)
        enter, leave = params["initiation"] * (1 - on[:1]), params["termination"] * on[-1:]
        return x + changes, jnp.concatenate([enter, on[:-1] * (1 - on[1:]), leave])

    def tagged(x: Any, action: Any, y: Any, params: Any) -> Any:
        counts = x[:body].sum(), x[body:tail].sum(), x[tail:].sum()
        return (action == sites) & _jammed(counts, limits)

    model = jr.EventModel(
        events,
        np.zeros(sites, dtype=np.int32),
        {"initiation": INITIATION, "termination": TERMINATION},
        variables=[f"site{i}" for i in range(sites)],
    )
    return model, jr.LongRun(jr.Rewards(move=tagged))


def _finishing(stretches: list[int]) -> np.ndarray:
    """The long-run rate of finished proteins, by the ribosomes in each stretch."""
    size = sum(stretches) + 2
    full, empty = np.triu(np.ones((size, size))), np.eye(size, k=-1)
    full[0] /= TERMINATION
    weights = np.zeros((*(length + 1 for length in stretches), size))
    weights[0, 0, 0] = INITIATION ** -np.arange(size, dtype=float)
    occupied = weights
    for stretch in np.repeat(np.arange(3), stretches):
        occupied = np.roll(weights @ full, 1, axis=stretch)
        weights = occupied + weights @ empty
    return TERMINATION * occupied[..., 0] / weights[..., 0].sum()


def answer(small: bool = False) -> float:
    stretches, limits = _instance(small)
    rates = _finishing(stretches)
    return float(rates[_jammed(np.indices(rates.shape), limits)].sum())
