"""A protein labelled with a limited dye: are many molecules saturated before the dye runs out?

The protein has several sites of unequal reactivity, and a label hinders the sites next to it. The
dye is also lost to hydrolysis. Every reaction is of first order in the dye, so on a clock that runs
in proportion to the dye left, the molecules and the hydrolysis are independent until it is gone.
The answer is an integral over the time on that clock at which the decisive molecule is saturated,
of the chance that the dye used by then is within the supply.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm
from scipy.special import comb
from scipy.stats import poisson

import jaxrare as jr

HINDRANCE = 0.55  # the factor by which each labelled neighbour slows a site


def _mixture(small: bool) -> tuple[np.ndarray, float, int, int, int]:
    """The sites' rate constants and that of hydrolysis; proteins; dye; and too many saturated."""
    if small:
        return np.array([1.0, 0.5, 0.7]), 1.5, 6, 11, 3
    return np.array([1.0, 0.45, 0.8, 0.3, 0.6]), 40.0, 120, 330, 11


def _reactions(sites: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each labelling's substrate and product, as sets of labelled sites, and its rate constant."""
    labelled = np.arange(2 ** len(sites))[:, None] >> np.arange(len(sites)) & 1
    padded = np.pad(labelled, ((0, 0), (1, 1)))
    constants = sites * HINDRANCE ** (padded[:, :-2] + padded[:, 2:])
    substrate, site = np.nonzero(1 - labelled)
    return substrate, substrate | 1 << site, constants[substrate, site]


def posed(small: bool = False) -> tuple[Any, Any]:
    sites, hydrolysis, proteins, dye, many = _mixture(small)
    substrate, product, constants = _reactions(sites)
    forms = 2 ** len(sites)
    same = np.eye(forms + 1, dtype=np.int32)
    changes = np.vstack([same[product] - same[substrate] - same[-1], -same[-1]])

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        per_dye = jnp.append(params["labelling"] * x[substrate], params["hydrolysis"])
        return x + changes, per_dye * x[-1]

    model = jr.EventModel(
        events,
        start=[proteins] + [0] * (forms - 1) + [dye],
        params={"labelling": constants, "hydrolysis": hydrolysis},
        variables=[f"form{form:0{len(sites)}b}" for form in range(forms)] + ["dye"],
        labels={"overlabelled": lambda x: x[-2] >= many, "spent": lambda x: x[-1] == 0},
    )
    return model, jr.Reach("overlabelled", avoid="spent")


def answer(small: bool = False) -> float:
    sites, hydrolysis, proteins, dye, many = _mixture(small)
    substrate, product, constants = _reactions(sites)
    forms = 2 ** len(sites)
    generator = np.zeros((forms, forms))
    generator[substrate, product] = constants
    generator -= np.diag(generator.sum(axis=1))
    times, step = np.linspace(0, 20 if small else 5, 801, retstep=True)
    advance, law = expm(step * generator), np.zeros((len(times), forms))
    law[0, 0] = 1
    for row in range(1, len(times)):
        law[row] = law[row - 1] @ advance
    labels = np.array([bin(form).count("1") for form in range(forms)])
    partial = law @ (labels[:, None] == np.arange(len(sites)))

    # The dye that goes to hydrolysis and to the unsaturated molecules, as far as it can be spared.
    spare = dye - many * len(sites)
    used = poisson.pmf(np.arange(spare + 1), hydrolysis * times[:, None])
    for _ in range(proteins - many):
        before, used = used, np.zeros_like(used)
        for taken in range(min(len(sites), spare + 1)):
            used[:, taken:] += partial[:, taken, None] * before[:, : spare + 1 - taken]
    decisive = many * comb(proteins, many) * law[:, -1] ** (many - 1) * (law @ generator[:, -1])
    return float(step * decisive @ used.sum(axis=1))
