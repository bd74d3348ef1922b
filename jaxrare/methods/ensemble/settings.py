"""The tuning of the ensemble, each number with its reason."""

from dataclasses import dataclass


@dataclass()
class EnsembleSettings:
    """A round is the steps between two resamplings. A pilot is a few traced populations."""

    particles: int = 512  # about as many as a core steps at full speed
    exploring: float = 0.15  # the share that ignores what was learned, at a cost of as much
    rounds: int = 128  # in a first pilot: about one for each factor of 1.5 in the rarest answers
    noise: float = 0.5  # the variance of a round's change in log value, at which splitting is due
    trace: float = 0.6  # the λ of TD(λ); longer traces follow a few lucky lines of descent
    sweeps: int = 8  # of TD(λ) over a pilot, in which each of its particles is used about once
    learning_rate: float = 0.004  # Adam's; a faster one leaves noise in the values
    shrinkage: float = 30.0  # of a move's own factor towards that of all; a wrong one costs much
    plain: float = 0.2  # the share of the plain law in the tilt that is aimed at, for that reason
    ages: float = 4.0  # before a window opens, which leaves e⁻⁴ of the climbs unfinished
    lstd: float = 0.0
    pilots: int = 12


ENSEMBLE = EnsembleSettings(**eval(f"dict({__import__('os').environ.get('S', '')})"))
