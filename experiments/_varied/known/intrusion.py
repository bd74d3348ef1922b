"""An intruder in a segmented company network: is the innermost zone reached before eviction?

A compromised host attacks the hosts of the next zone that the firewall lets it see, until it is
found and rebuilt, after which it is safe. Which hosts ever fall does not depend on the order of
events, only on which attacks each host would land before it is found. So the set of fallen hosts
is a Markov chain from zone to zone, and a transfer matrix over those sets gives the answer.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.linalg import solve_triangular

import jaxrare as jr

CLEAN, COMPROMISED = 0, 1  # two is a rebuilt host
FOOTHOLDS = 2  # the hosts of the outermost zone that are compromised at first


def _network(small: bool) -> tuple[np.ndarray, np.ndarray]:
    """The daily rates of attack, by zone, source and victim; and of detection, by zone and host."""
    zones, hosts = (3, 3) if small else (9, 5)
    zone, source, victim = np.indices((zones - 1, hosts, hosts))
    allowed = (zone + source + 2 * victim) % 4 != 0
    attack = 0.006 * allowed * (1 + (3 * zone + 2 * source + victim) % 5)
    zone, host = np.indices((zones, hosts))
    return attack, 0.4 + 0.08 * zone + 0.25 * ((zone + 2 * host) % 3)


def posed(small: bool = False) -> tuple[Any, Any]:
    attack, detection = _network(small)
    zones, hosts = detection.shape
    advance = np.eye(detection.size, dtype=np.int32)

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        active = (x == COMPROMISED).astype(float)
        pressure = jnp.einsum("zs,zsv->zv", active.reshape(zones, hosts)[:-1], attack)
        pressure = jnp.concatenate([jnp.zeros(hosts), pressure.ravel()])
        found = params["vigilance"] * detection.ravel() * active
        return x + advance, pressure * (x == CLEAN) + found

    model = jr.EventModel(
        events,
        start=[COMPROMISED] * FOOTHOLDS + [CLEAN] * (detection.size - FOOTHOLDS),
        params={"vigilance": 1.0},
        variables=[f"zone{zone}_host{host}" for zone in range(zones) for host in range(hosts)],
        labels={
            "breached": lambda x: (x[-hosts:] == COMPROMISED).any(),
            "evicted": lambda x: (x != COMPROMISED).all(),
        },
    )
    return model, jr.Reach("breached", avoid="evicted")


def _spread(attack: np.ndarray, detection: float) -> np.ndarray:
    """How one host's whole career enlarges the set of fallen hosts in the next zone."""
    sets = np.arange(2 ** len(attack))
    rates = np.zeros((len(sets), len(sets)))
    for victim, rate in enumerate(attack):
        without = sets[(sets >> victim) & 1 == 0]
        rates[without, without | (1 << victim)] = rate
    leaving = np.diag(detection + rates.sum(axis=1))
    return solve_triangular(leaving - rates, detection * np.eye(len(sets)))


def answer(small: bool = False) -> float:
    attack, detection = _network(small)
    hosts = detection.shape[1]
    sets = np.arange(2**hosts)
    fallen = (sets == 2**FOOTHOLDS - 1).astype(float)
    for zone, rates in enumerate(attack):
        transfer = np.zeros((len(sets), len(sets)))
        transfer[:, 0] = 1
        for host in range(hosts):
            holding = (sets >> host) & 1 == 1
            transfer[holding] = transfer[holding] @ _spread(rates[host], detection[zone, host])
        fallen = fallen @ transfer
    return float(fallen[1:].sum())
