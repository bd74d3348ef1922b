"""Ribosomes that move along a messenger RNA and cannot pass: how often is it crowded?

This is the totally asymmetric exclusion process with open ends. Its stationary weights are products
of two matrices, for a full site and an empty one (Derrida, Evans, Hakim and Pasquier, 1993). They
are summed site by site for each number of ribosomes, with matrices that have no negative entry.
"""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import jaxrare as jr

INITIATION, RELEASE = 0.2, 0.6  # in units of the rate of elongation


def _instance(small: bool) -> tuple[int, int]:
    """The sites, and the number of ribosomes that counts as crowded."""
    return (8, 6) if small else (50, 36)


def posed(small: bool = False) -> tuple[Any, Any]:
    sites, crowd = _instance(small)
    names = [f"s{site}" for site in range(sites)]
    lines = ["ctmc", "module messenger", *(f"{name} : [0..1];" for name in names)]
    lines.append(f"[] s0=0 -> {INITIATION} : (s0'=1);")
    for site in range(sites - 1):
        here, ahead = names[site : site + 2]
        lines.append(f"[] {here}=1 & {ahead}=0 -> 1 : ({here}'=0) & ({ahead}'=1);")
    lines += [f"[] {names[-1]}=1 -> {RELEASE} : ({names[-1]}'=0);", "endmodule"]
    lines.append(f'label "crowded" = {"+".join(names)}>={crowd};')
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "ribosomes.sm"
        path.write_text("\n".join(lines))
        return jr.load(path), 'S=? [ "crowded" ]'


def answer(small: bool = False) -> float:
    sites, crowd = _instance(small)
    size = sites + 1
    full, empty = np.triu(np.ones((size, size))), np.eye(size, k=-1)
    full[0] = 1 / RELEASE
    vectors = np.zeros((size, size))  # a column for each number of ribosomes
    vectors[0, 0] = 1
    for _ in range(sites):
        vectors = empty @ vectors + np.roll(full @ vectors, 1, axis=1)
    weights = INITIATION ** -np.arange(size) @ vectors
    return float(weights[crowd:].sum() / weights.sum())
