"""The tuning of the learners of proposals, each number with its reason."""

from dataclasses import dataclass


@dataclass(frozen=True)
class CrossEntropySettings:
    """The safeguards on Ridder's update."""

    longest_path: int = 2**17  # bounds a round's time under a poor proposal
    least_ess_share: float = 0.25  # weights are tempered until so many paths count
    prior_paths: float = 8.0  # follow the old law, so that an unseen move keeps a chance
    settled_rounds: int = 3  # in a row with no tempering, since one may be luck
    step_budget: float = 2e9  # past this, a table of values would have been quicker


@dataclass(frozen=True)
class RetiltingSettings:
    """Adaptive ITDIS."""

    most_defence: float = 0.03  # of each step, so that short paths stay well tilted
    defensive_moves: int = 2  # in a path, to find states valued too low
    backups: int = 8  # carry a value to states that no path has visited
    few_visits: int = 10  # after which a state's own value is believed
    round_steps: int = 2**20  # about as long as re-tilting takes
    round_paths: tuple[int, int] = (2048, 32_768)  # the fewest and most
    most_rounds: int = 60  # by when it has worked, if it will
    calm: float = 0.03  # a change of the answer that more tilting would not repay
    calm_rounds: int = 2  # in a row, since one may be luck
    least_lambda: float = 0.9  # one seldom taken cycle must not stall learning


CROSS_ENTROPY = CrossEntropySettings()
RETILTING = RetiltingSettings()
