"""Gradients, policies and their optimisation. docs/gradients-and-control.md is the manual."""

from jaxrare.control.admission import admit_all, call_admission, fuzzy_thresholds
from jaxrare.control.controlled import ControlledModel
from jaxrare.control.gradient import reward_gradient
from jaxrare.control.horizon import HorizonCost
from jaxrare.control.learning import learner, maximise, maximise_reward
from jaxrare.control.objectives import objective
from jaxrare.control.optical import first_fit, optical_network
from jaxrare.control.processes import DecisionProcess, RewardProcess
from jaxrare.control.programming import policy_iteration
from jaxrare.control.rollout import FirstPolicyIteration
from jaxrare.control.smoothing import soft_reach, soft_threshold
from jaxrare.solvers.differentiable import exact_objective

__all__ = [
    "ControlledModel",
    "DecisionProcess",
    "FirstPolicyIteration",
    "HorizonCost",
    "RewardProcess",
    "admit_all",
    "call_admission",
    "exact_objective",
    "first_fit",
    "fuzzy_thresholds",
    "learner",
    "maximise",
    "maximise_reward",
    "objective",
    "optical_network",
    "policy_iteration",
    "reward_gradient",
    "soft_reach",
    "soft_threshold",
]
