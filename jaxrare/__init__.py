"""Rare-event probabilities, sensitivities and control for Markov models, in JAX.

Names load on first use, so that the command can print its help without loading JAX.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from jaxrare.version import __version__

if TYPE_CHECKING:
    from jaxrare import control, design, laws, plots, proposals, values
    from jaxrare.design.curves import curve
    from jaxrare.design.safety.cut_sets import cut_sets
    from jaxrare.design.safety.importance import importance
    from jaxrare.design.safety.uncertainty import uncertainty
    from jaxrare.engine.hosts import join_hosts
    from jaxrare.errors import HostError, InputError, TooLargeError
    from jaxrare.estimation.estimate import estimate
    from jaxrare.estimation.result import Result
    from jaxrare.formats import load
    from jaxrare.models import families
    from jaxrare.models.chain import Chain
    from jaxrare.models.enumeration import enumerate_states
    from jaxrare.models.event import EventModel
    from jaxrare.models.queries import (
        DiscountedReward,
        InstantReward,
        LongRun,
        Reach,
        Rewards,
        Stay,
        Threshold,
        TotalReward,
    )
    from jaxrare.proposals.learned import LearnedProposal
    from jaxrare.reports.explain import explain
    from jaxrare.reports.explanation import Explanation
    from jaxrare.reports.paths import sample_paths

_PACKAGES = {
    "control": "control",
    "design": "design",
    "families": "models.families",
    "laws": "laws",
    "plots": "plots",
    "proposals": "proposals",
    "values": "values",
}
_HOMES = {
    "design.curves": ("curve",),
    "design.safety.cut_sets": ("cut_sets",),
    "design.safety.importance": ("importance",),
    "design.safety.uncertainty": ("uncertainty",),
    "reports.paths": ("sample_paths",),
    "engine.hosts": ("join_hosts",),
    "errors": ("HostError", "InputError", "TooLargeError"),
    "estimation.estimate": ("estimate",),
    "reports.explain": ("explain",),
    "reports.explanation": ("Explanation",),
    "estimation.result": ("Result",),
    "formats": ("load",),
    "models.chain": ("Chain",),
    "models.enumeration": ("enumerate_states",),
    "models.event": ("EventModel",),
    "models.queries": (
        "DiscountedReward",
        "InstantReward",
        "LongRun",
        "Reach",
        "Rewards",
        "Stay",
        "Threshold",
        "TotalReward",
    ),
    "proposals.learned": ("LearnedProposal",),
}

__all__ = [
    "Chain",
    "DiscountedReward",
    "EventModel",
    "Explanation",
    "HostError",
    "InputError",
    "InstantReward",
    "LearnedProposal",
    "LongRun",
    "Reach",
    "Result",
    "Rewards",
    "Stay",
    "Threshold",
    "TooLargeError",
    "TotalReward",
    "__version__",
    "control",
    "curve",
    "cut_sets",
    "design",
    "enumerate_states",
    "estimate",
    "explain",
    "families",
    "importance",
    "join_hosts",
    "laws",
    "load",
    "plots",
    "proposals",
    "sample_paths",
    "uncertainty",
    "values",
]


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return import_module(f"jaxrare.{_PACKAGES[name]}")
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"jaxrare.{home}"), name)
    raise AttributeError(f"module 'jaxrare' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
