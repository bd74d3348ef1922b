"""A contained infection with superspreaders on a cruise ship: does it ever reach many cases?

The final size of an epidemic does not depend on latent periods, nor on the order in which the
infected make their contacts. So let them act one at a time. The number of cases after each is then
a chain in one variable, and the outbreak ends when every case has had its turn.
"""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import jaxrare as jr

# For each course of the illness: its share of cases, and its stages' contact and leaving rates.
COURSES = {
    "mild": (0.40, [(0.06, 0.2)]),
    "ill": (0.55, [(0.18, 0.5), (0.04, 0.25)]),
    "spreader": (0.05, [(0.9, 0.5), (0.2, 0.25)]),
}
INCUBATION = 0.7


def _instance(small: bool) -> tuple[int, int]:
    """The people on board, and the number of cases asked about."""
    return (20, 7) if small else (2400, 220)


def posed(small: bool = False) -> tuple[Any, Any]:
    people, many = _instance(small)
    stages = [f"{name}{k}" for name, (_, course) in COURSES.items() for k in range(len(course))]
    contacts = [contact for _, course in COURSES.values() for contact, _ in course]
    force = " + ".join(f"{rate}*{stage}" for rate, stage in zip(contacts, stages, strict=True))
    lines = ["ctmc", f"const int N = {people};", f"formula force = {force};", "module ship"]
    lines += ["cases : [1..N] init 1;", "early : [0..N] init 1;"]
    lines += [f"{name} : [0..N];" for name in ["late", *stages]]
    lines += [
        "[] cases<N & force>0 -> force*(N-cases)/N : (cases'=cases+1) & (early'=early+1);",
        f"[] early>0 -> {INCUBATION}*early : (early'=early-1) & (late'=late+1);",
    ]
    for name, (share, course) in COURSES.items():
        onset = f"(late'=late-1) & ({name}0'={name}0+1)"
        lines.append(f"[] late>0 -> {share}*{INCUBATION}*late : {onset};")
        for k, (_, leave) in enumerate(course):
            here, after = f"{name}{k}", f"{name}{k + 1}"
            onward = f" & ({after}'={after}+1)" if k + 1 < len(course) else ""
            lines.append(f"[] {here}>0 -> {leave}*{here} : ({here}'={here}-1){onward};")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "outbreak.sm"
        path.write_text("\n".join([*lines, "endmodule"]))
        return jr.load(path), f"P=? [ F cases>={many} ]"


def answer(small: bool = False) -> float:
    people, many = _instance(small)
    turn = np.zeros((many + 1, many + 1))  # cases before and after one person's illness
    for share, course in COURSES.values():
        whole = np.eye(many + 1)
        for contact, leave in course:
            stage = np.eye(many + 1)
            for cases in range(many - 1, 0, -1):
                infect = contact * (people - cases) / people
                stage[cases] = (leave * stage[cases] + infect * stage[cases + 1]) / (leave + infect)
            whole = whole @ stage
        turn += share * whole
    chances = np.eye(many + 1)[1]
    for done in range(1, many):
        chances = chances @ turn
        chances[done] = 0
    return float(chances[many])
