"""The tuning of regenerative cycles, and of the plain runs that find where they begin."""

from dataclasses import dataclass


@dataclass(frozen=True)
class LongRunSettings:
    pilot_paths: int = 512  # enough to count visits to one state among many
    pilot_stride: int = 31  # prime, so that it sees every phase of a periodic chain
    short_cycle: int = 300  # steps; with longer cycles from a state, a set is better
    strides: tuple = (4, 16, 64, 256)  # of ever longer runs, each dearer than all before
    elsewhere: float = 8.0  # deviations of a burnt-in run's mean, which mark another basin


LONG_RUN = LongRunSettings()
