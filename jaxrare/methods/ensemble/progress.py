"""The record of an ensemble's pilot runs: which was best, and whether another would pay."""

import math
from typing import NamedTuple

from jaxrare.methods.ensemble.settings import ENSEMBLE
from jaxrare.proposals.learner import Iterate

FIRST_PILOTS = 3
"""The first only explores, and the fit to it is too rough for the second to show much."""


class Pilot(NamedTuple):
    """What some pilot populations showed. Checkpoints hold the fields in this order."""

    stride: float = 4
    rounds: float = ENSEMBLE.rounds
    margin: float = 0  # the least that many particles came within; zero once any was paid
    log_estimate: float = -math.inf
    variance: float = math.inf  # a population's relative variance times its size
    is_cut: float = False  # whether it was stopped with more to earn
    is_early: float = False  # whether its window opened too soon
    has_rare_move: float = False  # which means something only if nothing was tilted
    wait: float = 0
    populations: float = 0
    balance: float = 1  # the estimate counts losses as gains, and this factor undoes that
    has_closed_margin: float = True
    steps: float = 0  # of one particle

    @property
    def work(self) -> float:
        """Of one particle, in steps."""
        return max(self.steps, self.rounds * self.stride) + self.rounds * ENSEMBLE.resampling_steps

    @property
    def cost(self) -> float:
        """The work that gives a relative variance of one."""
        return math.inf if self.is_cut or self.is_early else (self.variance + 1) * self.work

    @property
    def demerit(self) -> float:
        """The cost, and more if populations are so uneven that their mean would seem too low."""
        return self.cost * (1 + (4 * self.variance / ENSEMBLE.particles) ** 2)


def pilots_of(iterate: Iterate) -> list[Pilot]:
    return [Pilot(*row) for row in iterate.arrays["pilots"].tolist()]


def best_of(pilots: list[Pilot]) -> Pilot:
    """The latest, unless it costs far more than an earlier one or finds far less.

    A pilot that has lost a route looks cheap, and a later one has had more chances to find it.
    """
    best = pilots[0] if pilots else Pilot()
    for pilot in pilots[1:]:
        has_moved = pilot.log_estimate > best.log_estimate + 2 or pilot.wait > best.wait
        has_lost = pilot.log_estimate < best.log_estimate - (2 if best.cost < math.inf else 6)
        best = pilot if has_moved or (pilot.demerit <= 2 * best.demerit and not has_lost) else best
    return best


def is_finished(pilots: list[Pilot], particles: int, rel_error: float) -> bool:
    """Whether sampling would be quicker than learning more, or learning has stalled."""
    best, latest = best_of(pilots), pilots[-1]
    if len(pilots) >= ENSEMBLE.pilots or latest.margin == math.inf or latest.rounds == 1:
        return True
    if all(pilot.margin for pilot in pilots[-4:]):
        return len(pilots) > 3 and latest.margin >= pilots[-4].margin
    # The interval's half-width is two standard errors.
    needed = best.cost * (2 / rel_error) ** 2
    price = ENSEMBLE.fitting_steps + latest.populations * particles * latest.work
    if len(pilots) < FIRST_PILOTS or latest.is_early:
        return False
    is_even = best.variance < particles / 4 and pilots[-2:][0].log_estimate > best.log_estimate - 2
    costs = [pilot.cost for pilot in pilots]
    has_stalled = len(costs) > 3 and math.inf > min(costs[-2:]) > 0.7 * min(costs[:-2])
    return is_even and (needed < 8 * price or has_stalled)
