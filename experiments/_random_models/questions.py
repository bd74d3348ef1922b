"""The kinds of question that a random model is asked."""

from typing import Any

import jaxrare as jr

REACH_KINDS = ("deadline", "return", "share", "lifetime")
"""Going down in time, or before returning home; the share of time down; the time to failure."""

REWARD_KINDS = tuple(
    f"{size}-{reward}"
    for reward in ("total", "instant", "discounted", "average")
    for size in ("rare", "mixed")
)
"""A rare reward is earned only while down. A mixed one is common, with a rare, large part."""

KINDS = (*REACH_KINDS, *REWARD_KINDS, "stay", "window")


def query_of(kind: str, horizon: int, reward: str) -> Any:
    """The query for one of `KINDS`. Only `REWARD_KINDS` use `reward`."""
    return {
        "deadline": jr.Reach("down", within=horizon),
        "return": jr.Reach("down", avoid="home"),
        "share": jr.LongRun("down"),
        "lifetime": jr.TotalReward(1, until="down"),
        "total": jr.TotalReward(reward, within=horizon),
        "instant": jr.InstantReward(reward, horizon),
        "discounted": jr.DiscountedReward(reward, 1 - 2 / horizon),
        "average": jr.LongRun(reward),
        "stay": jr.Stay("busy", horizon),
        "window": jr.Reach("down", within=horizon, after=horizon * 3 // 4),
    }[kind.rpartition("-")[2]]
