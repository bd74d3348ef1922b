"""A voted pipeline on a chip in orbit: the mean time until radiation defeats one of its votes.

Every stage runs in several lanes. An upset in a logic block spoils one lane of one stage, and one
in a routing box spoils that lane in the stages on both sides. A scrub, on a timer of several
phases, clears them all. Solar storms raise the rate of upsets but not where they land. So it is
enough to count the upsets since the last scrub, and a transfer matrix along the pipeline gives the
chance of surviving each count.
"""

import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.special import factorial

import jaxrare as jr

UPSETS = np.array([0.002, 0.08])  # an hour over the whole chip, in quiet weather and in a storm
CHANGE = np.array([1 / 600, 1 / 15])  # the rates at which each kind of weather ends
PERIOD = 0.5  # the mean hours between scrubs


def _chip(small: bool) -> tuple[np.ndarray, np.ndarray, int]:
    """The shares of upsets in blocks and in boxes, by stage and lane; and the timer's phases."""
    stages, lanes, phases = (3, 3, 2) if small else (9, 5, 4)
    stage, lane = np.indices((stages, lanes))
    blocks = (1 + 0.35 * (4 * stage % 7)) * (1 + 0.05 * lane)
    boxes = (0.3 + 0.1 * ((stage + 2 * lane) % 4))[:-1]
    area = blocks.sum() + boxes.sum()
    return blocks / area, boxes / area, phases


def posed(small: bool = False) -> tuple[Any, Any]:
    blocks, boxes, phases = _chip(small)
    shares = np.append(blocks, boxes)
    lanes, parts = blocks.shape[1], len(shares)
    same = np.eye(parts + 2, dtype=np.int32)

    def outvoted(x: Any) -> Any:
        routing = jnp.pad(x[blocks.size : parts].reshape(boxes.shape), ((1, 1), (0, 0)))
        spoilt = x[: blocks.size].reshape(blocks.shape) + routing[:-1] + routing[1:] > 0
        return (spoilt.sum(axis=1) > lanes // 2).any()

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        storm, phase = x[-2], x[-1]
        ticked = jnp.where(phase == phases - 1, same[-2] * storm, x + same[-1])
        upsets = jnp.asarray(params["upsets"])[storm] * shares * (x[:parts] == 0)
        others = jnp.array([jnp.asarray(CHANGE)[storm], phases / params["period"]])
        successors = jnp.vstack([x + same[:parts], x.at[-2].set(1 - storm), ticked])
        return successors, jnp.append(upsets, others) * ~outvoted(x)

    names = [f"block{stage}_{lane}" for stage, lane in np.ndindex(blocks.shape)]
    names += [f"box{stage}_{lane}" for stage, lane in np.ndindex(boxes.shape)]
    model = jr.EventModel(
        events,
        start=[0] * (parts + 2),
        params={"upsets": UPSETS, "period": PERIOD},
        variables=[*names, "storm", "phase"],
        labels={"outvoted": outvoted},
    )
    return model, jr.TotalReward(1, until="outvoted")


def _survival(blocks: np.ndarray, boxes: np.ndarray, most: int) -> np.ndarray:
    """The chance that every vote holds after each number of upsets below `most`."""
    lanes, hits = blocks.shape[1], np.arange(most)
    sets = np.arange(2**lanes)
    bits = sets[:, None] >> np.arange(lanes) & 1
    holds = bits.sum(axis=1)[sets[:, None, None] | sets[:, None] | sets] <= lanes // 2
    add = (hits[:, None, None] + hits[:, None] == hits).astype(float)

    def struck(shares: np.ndarray) -> np.ndarray:
        """The exponential generating function of upsets that hit just each set of lanes."""
        series = np.tile(1.0 * (hits == 0), (len(sets), 1))
        for lane, share in enumerate(shares):
            hit = np.einsum("b,abc->ac", (hits > 0) * share**hits / factorial(hits), add)
            series = np.where(bits[:, lane, None], series @ hit, series)
        return series

    series = struck(np.zeros(lanes))  # by the set of lanes with a spoilt box before the stage
    for logic, routing in zip(blocks, np.vstack([boxes, np.zeros(lanes)]), strict=False):
        series = np.einsum("la,lrb,abc->rc", series, holds @ struck(logic), add, optimize=True)
        series = np.einsum("ra,rb,abc->rc", series, struck(routing), add, optimize=True)
    return np.where(hits <= lanes // 2, 1.0, series[0] * factorial(hits))


def answer(small: bool = False) -> float:
    blocks, boxes, phases = _chip(small)
    survival = _survival(blocks, boxes, 18)
    tick = phases / PERIOD
    dwell = np.linalg.inv(np.diag(UPSETS + CHANGE + tick) - np.diag(CHANGE)[:, ::-1])

    # From a scrub in each weather to the next: the mean hours, and how the period ends.
    hours, failing, onward = np.zeros(2), np.zeros(2), np.zeros((2, 2))
    entering = np.zeros((phases, 2, 2))
    entering[0] = np.eye(2)
    for alive, alive_next in itertools.pairwise(survival):
        ticked = np.zeros((2, 2))
        for phase in range(phases):
            spent = (entering[phase] + ticked) @ dwell
            hours += alive * spent.sum(axis=1)
            failing += (alive - alive_next) * spent @ UPSETS
            entering[phase], ticked = spent * UPSETS, spent * tick
        onward += alive * ticked
    storms = onward[0, 1] / (onward[1, 0] + failing[1])  # stormy periods for each quiet one
    return float((hours[0] + storms * hours[1]) / (failing[0] + storms * failing[1]))
