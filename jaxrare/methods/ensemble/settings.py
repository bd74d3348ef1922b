"""The tuning of the ensemble, each number with its reason."""

from dataclasses import dataclass


@dataclass(frozen=True)
class EnsembleSettings:
    """A round is the steps between two resamplings. A pilot is a few traced populations."""

    particles: int = 512  # about as many as a core steps at full speed
    exploring: float = 0.15  # the share that ignores what was learned; twice this in a pilot
    evenness: tuple = (0.3, 0.6)  # the share that routes get evenly: in sampling, and in a pilot
    rounds: int = 128  # in a first pilot: enough for a factor of about 1e-20
    noise: float = 0.5  # the variance of a round's change in log value; more makes tails heavy
    undervalued: float = 10.0  # in logs: the most by which a pilot is taken to miss a route's share
    pilots: int = 12  # the most; by then learning has worked if it will
    resampling_steps: int = 8  # take about as long as one resampling
    fitting_steps: float = 1e7  # and as one fit

    trace: float = 0.7  # the λ of TD(λ); longer traces follow a few lucky lines of descent
    realised: float = 0.1  # the share of real pay in a target, which keeps values from collapsing
    everywhere: float = 0.03  # the least weight of a state in a fit, against one for a typical one
    sweeps: int = 5  # of TD(λ) over a pilot, in which each of its particles is used about once
    learning_rate: float = 0.004  # Adam's; a faster one leaves noise in the values
    damping: tuple = (0.05, 0.005)  # of a step of LSTD: by the change in value, and in the weights
    shrinkage: float = 60.0  # of a move's own factor towards the patterns'; a wrong one costs much
    plain: float = 0.15  # the share of the plain law in the tilt that is aimed at, for that reason


ENSEMBLE = EnsembleSettings()
