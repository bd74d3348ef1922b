"""A warehouse that reorders whatever it sells: how many unit-days of backorders in a quarter?

Orders come in several sizes, at rates set by the state of the market, and each replacement passes
through production, shipping and customs. An order of a given age is still outstanding with a known
chance. So the units outstanding are a thinned Markov-modulated stream, whose distribution solves a
linear equation in that age, in just the market and the total.
"""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp
from scipy.special import gammaincc

import jaxrare as jr

MARKET = np.array([[0, 0.05, 0.01], [0.2, 0, 0.05], [0.4, 0.1, 0]])  # calm, busy, rush
DEMAND = np.array([[1.5, 0.5, 0.1], [2.5, 0.9, 0.2], [3.5, 1.6, 0.5]])  # by market and size
SIZES = (1, 2, 5)
LEAD_TIMES = (4.0, 5.0, 8.0)


def _instance(small: bool) -> tuple[np.ndarray, int, int, float]:
    """The daily order rates, the stages of supply, the base stock, and the days."""
    return (DEMAND[:, :2] / 25, 2, 3, 10.0) if small else (DEMAND, 3, 150, 90.0)


def posed(small: bool = False) -> tuple[Any, Any]:
    demand, stages, stock, days = _instance(small)
    pipes = [[f"size{size}_{k}" for k in range(stages)] for size in SIZES[: demand.shape[1]]]
    units = "+".join(f"{SIZES[kind]}*({'+'.join(pipe)})" for kind, pipe in enumerate(pipes))
    room = " & outstanding<15" if small else ""
    lines = ["ctmc", f"formula outstanding = {units};", "module warehouse", "market : [0..2];"]
    lines += [f"{name} : int init 0;" for pipe in pipes for name in pipe]
    for old, new in np.argwhere(MARKET):
        lines.append(f"[] market={old} -> {MARKET[old, new]} : (market'={new});")
    for kind, pipe in enumerate(pipes):
        for market, rate in enumerate(demand[:, kind]):
            lines.append(f"[] market={market}{room} -> {rate} : ({pipe[0]}'={pipe[0]}+1);")
        for here, after in zip(pipe, [*pipe[1:], None], strict=True):
            update = f"({here}'={here}-1)" + (f" & ({after}'={after}+1)" if after else "")
            lines.append(f"[] {here}>0 -> {stages / LEAD_TIMES[kind]}*{here} : {update};")
    lines += ["endmodule", f'rewards "short" outstanding>{stock} : outstanding-{stock}; endrewards']
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "backorders.sm"
        path.write_text("\n".join(lines))
        return jr.load(path), f'R{{"short"}}=? [ C<={days} ]'


def answer(small: bool = False) -> float:
    demand, stages, stock, days = _instance(small)
    short = np.maximum(np.arange(stock + 120) - stock, 0)
    generator = MARKET - np.diag(MARKET.sum(axis=1))

    def slope(age: float, values: np.ndarray) -> np.ndarray:
        units = values[:-1].reshape(len(MARKET), -1)  # by the market at that age, and the total
        change = generator @ units
        for rates, size, lead in zip(demand.T, SIZES, LEAD_TIMES, strict=False):
            flow = rates[:, None] * gammaincc(stages, stages * age / lead) * units
            change -= flow
            change[:, size:] += flow[:, :-size]
        return np.append(change, units[0] @ short)

    start = np.append(np.tile(np.eye(len(short))[0], len(MARKET)), 0)
    ends = solve_ivp(slope, (0, days), start, "DOP853", rtol=1e-9, atol=1e-22)
    return float(ends.y[-1, -1])
