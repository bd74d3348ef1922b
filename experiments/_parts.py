"""Many repairable parts with unlike rates: as PRISM text, as a Python model, and in Numba."""

import jax.numpy as jnp
import numpy as np

import jaxrare as jr

REPAIR = 1.0


def failure_rates(count: int, busy: float) -> np.ndarray:
    """At which about `busy` parts are down."""
    rates = np.geomspace(1, 4, count)
    return busy * rates / rates.sum()


def prism_text(rates: np.ndarray, down_at: int) -> str:
    lines = ["ctmc"]
    for part, rate in enumerate(rates.tolist()):
        lines += [
            f"const double fail{part} = {rate!r};",
            f"module part{part} d{part} : [0..1];",
            f"[] d{part}=0 -> fail{part} : (d{part}'=1);",
            f"[] d{part}=1 -> {REPAIR} : (d{part}'=0); endmodule",
        ]
    down = "+".join(f"d{part}" for part in range(len(rates)))
    return "\n".join([*lines, f'label "down" = {down} >= {down_at};'])


def python_model(rates: np.ndarray) -> jr.EventModel:
    def events(x: jnp.ndarray, params: dict) -> tuple[jnp.ndarray, jnp.ndarray]:
        flipped = jnp.where(jnp.eye(len(x), dtype=bool), 1 - x, x)
        return flipped, jnp.where(x == 0, params["failure"], REPAIR)

    return jr.EventModel(events, [0] * len(rates), {"failure": rates})


def before_repair(rates: np.ndarray, down_at: int) -> float:
    """The chance that `down_at` are down before all are up again, to first order in the spread.

    The chain is reversible, so this is a conductance. Taking the states with equally many parts
    down as one gives an upper bound. It is close, since every part is repaired at the same rate.
    """
    weights = np.poly(-rates / REPAIR)[1 : down_at + 1]
    return 1 / np.sum(1 / (REPAIR * np.arange(1, down_at + 1) * weights)) / rates.sum()


def gillespie(failures: np.ndarray, down_at: int, horizon: float, paths: int) -> tuple[int, float]:
    """The direct method, with every rate worked out at every step. It is for Numba to compile."""
    steps, hits = 0, 0.0
    down, rates = np.zeros(len(failures), np.bool_), np.zeros(len(failures))
    for _ in range(paths):
        down[:], time, count = False, 0.0, 0
        while count < down_at:
            total = 0.0
            for part in range(len(failures)):
                rates[part] = REPAIR if down[part] else failures[part]
                total += rates[part]
            time += np.random.exponential() / total
            if time > horizon:
                break
            draw, part = np.random.random() * total - rates[0], 0
            while draw > 0 and part < len(failures) - 1:
                part += 1
                draw -= rates[part]
            count += -1 if down[part] else 1
            down[part], steps = not down[part], steps + 1
        hits += count == down_at
    return steps, hits
