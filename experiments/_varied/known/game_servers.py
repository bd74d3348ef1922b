"""Players of a new game follow their friends onto servers, and overfill one on the launch evening.

Players come through advertising and by word of mouth, and each leaves at a fixed rate. A newcomer
picks a server in proportion to its appeal plus its players. The question is the expected number of
players beyond the servers' seats at one instant.

The total is a birth and death chain, which uniformisation solves. The choices are draws from a
Polya urn, and stay exchangeable when players leave at random. So given the total, at any time, a
server's players have a beta-binomial law.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.stats import betabinom, poisson

import jaxrare as jr

APPEAL = np.array([9.0, 6.0, 4.0, 3.0, 2.0, 1.5, 1.0, 0.5])
ADVERTS, WORD_OF_MOUTH, LEAVING = 0.04, 0.8, 0.6


def _instance(small: bool) -> tuple[int, np.ndarray, float]:
    """The game's owners, each server's seats, and the instant."""
    if small:
        return 24, np.array([14, 12, 10]), 2.0
    return 400, np.array([134, 122, 112, 106, 98, 94, 90, 82]), 5.0


def _joining(online: Any, owners: int) -> Any:
    return (owners - online) * (ADVERTS + WORD_OF_MOUTH * online / owners)


def posed(small: bool = False) -> tuple[Any, Any]:
    owners, seats, instant = _instance(small)
    one = np.eye(len(seats), dtype=np.int32)
    changes = np.concatenate([one, -one])

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        players = x.astype(float)
        draw = params["appeal"] + players
        joins = _joining(players.sum(), owners) * draw / draw.sum()
        return x + changes, jnp.concatenate([joins, LEAVING * players])

    model = jr.EventModel(
        events,
        0 * one[0],
        {"appeal": APPEAL[: len(seats)]},
        variables=[f"server{i}" for i in range(len(seats))],
    )
    unseated = jr.Rewards(state=lambda x, params: jnp.maximum(x - seats, 0).sum())
    return model, jr.InstantReward(unseated, at=instant)


def answer(small: bool = False) -> float:
    owners, seats, instant = _instance(small)
    online = np.arange(owners + 1)
    up, down = _joining(online, owners), LEAVING * online
    pace = 1.01 * (up + down).max()
    now, law = (online == 0).astype(float), np.zeros(owners + 1)
    for weight in poisson.pmf(np.arange(int(2 * pace * instant) + 100), pace * instant):
        law += weight * now
        now = (now * (pace - up - down) + np.roll(now * up, 1) + np.roll(now * down, -1)) / pace
    appeal = APPEAL[: len(seats)]
    unseated = 0.0
    for own, limit in zip(appeal, seats, strict=True):
        beyond = online[limit + 1 :]
        chances = betabinom.pmf(beyond, beyond[:, None], own, appeal.sum() - own)
        unseated += law[beyond] @ chances @ (beyond - limit)
    return float(unseated)
