"""An imported infection causes an emergency: a few cases on a hospital ward, or many in the town.

A case passes through two latent and two infectious stages. The ward's limit is only a few cases
away, but the ward is well shielded, and the long outbreak in the town is far likelier.

Counts of cases only grow, so the question is about the outbreak's final size. That does not depend
on when each case is infectious. So latency can be dropped and the infectious stages run one at a
time, which leaves an acyclic chain of the cases and the waiting stages in each place.
"""

from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from scipy.signal import lfilter

import jaxrare as jr

PLACES = ("town", "ward")
PEOPLE = (5000, 30)
CONTACT = ((0.125, 0.0004), (0.02, 0.004))  # from the row's place to the column's, each day
LATENT, INFECTIOUS = 0.7, 0.4  # the rates of leaving one stage


def _limits(small: bool) -> tuple[int, int]:
    """The cases that make an emergency, in the town and on the ward."""
    return (6, 2) if small else (150, 8)


def _text(limits: tuple[int, int]) -> str:
    lines = ["ctmc"]
    for i, (p, limit) in enumerate(zip(PLACES, limits, strict=True)):
        force = " + ".join(f"{CONTACT[j][i]}*({q}_i1+{q}_i2)" for j, q in enumerate(PLACES))
        first = int(p == "town")
        lines += [f"formula {p}_force = {force};", f"module {p}"]
        lines += [f"{p}_{name} : [0..{limit}] init {first};" for name in ("cases", "e1")]
        lines += [f"{p}_{name} : [0..{limit}] init 0;" for name in ("e2", "i1", "i2")]
        lines.append(
            f"[] {p}_cases<{limit} & {p}_force>0 -> {p}_force*(1-{p}_cases/{PEOPLE[i]}) : "
            f"({p}_cases'={p}_cases+1) & ({p}_e1'={p}_e1+1);"
        )
        for old, new, rate in ("e1", "e2", LATENT), ("e2", "i1", LATENT), ("i1", "i2", INFECTIOUS):
            a, b = f"{p}_{old}", f"{p}_{new}"
            lines.append(f"[] {a}>0 & {b}<{limit} -> {rate}*{a} : ({a}'={a}-1) & ({b}'={b}+1);")
        lines += [f"[] {p}_i2>0 -> {INFECTIOUS}*{p}_i2 : ({p}_i2'={p}_i2-1);", "endmodule"]
    lines.append(f'label "emergency" = town_cases>={limits[0]} | ward_cases>={limits[1]};')
    return "\n".join(lines)


def posed(small: bool = False) -> tuple[Any, Any]:
    with TemporaryDirectory() as folder:
        path = Path(folder) / "town_and_ward.sm"
        path.write_text(_text(_limits(small)))
        return jr.load(path), 'P=? [ F "emergency" ]'


def _routes(small: bool) -> tuple[float, float]:
    """The chances that the town's limit, or the ward's, is met first in the reordered outbreak."""
    towns, wards = _limits(small)
    shape = (2 * towns + 3, 2 * wards + 3)  # the stages that wait in each place
    row = np.zeros((wards + 1, *shape))
    row[0, 2, 0] = 1.0
    by_ward = 0.0
    for town in range(1, towns):
        following = np.zeros_like(row)
        for ward in range(wards):
            susceptible = 1 - np.array([town, ward]) / PEOPLE
            rates = np.column_stack([np.array(CONTACT) * susceptible, [INFECTIOUS] * 2])
            in_town, on_ward = rates / rates.sum(axis=1, keepdims=True)
            # The ward's stages run first, and the town's when the ward has none.
            visits = lfilter([1.0], [1.0, -on_ward[2]], row[ward][:, ::-1], axis=1)[:, ::-1]
            visits[:, 0] = lfilter([1.0], [1.0, -in_town[2]], visits[::-1, 0])[::-1]
            visits[0, 0] = 0.0
            chances = np.array([in_town] + [on_ward] * (shape[1] - 1))
            following[ward, 2:] += (visits * chances[:, 0])[:-2]
            row[ward + 1, :, 2:] += (visits * chances[:, 1])[:, :-2]
        by_ward += row[wards].sum()
        row = following
    return float(row.sum()), float(by_ward)


def answer(small: bool = False) -> float:
    return sum(_routes(small))
