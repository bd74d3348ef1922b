"""The settings with which a chain's table of state values is computed."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TableSettings:
    """An effort is in work units, each about a second of one core. Work counts moves backed up."""

    rounds: tuple = ((0.5, 1.5e9), (10.0, 8e9))
    """For each round with no time bound: the effort of elimination, then the work of backups."""
    first_timed_work: float = 5e8  # the first round's work under a time bound, about a second
    most_timed_work: float = 1e10  # any round's; past this, state aggregation does better
    least_steps: int = 256  # the fewest time steps to back up, since fewer cannot cross most chains
    settled_change: float = 0.1  # a change in the log values too small to cost much variance
    unlikely: float = 0.01  # an exit or a run of moves with less chance does not shape a path
    sweeps: int = 64  # the steps after which paths, one from each state, have gathered in wells
    crowded: float = 0.1  # the mean number of those paths in a state that marks it as in a well
    leaping_states: int = 1500  # the most states for leaps, since each is a dense matrix
    most_backups: float = 1e5  # the time steps past which a table takes longer than leaps
    fast_run: int = 256  # a chain is stiff if it can make this many fast moves in a row

    @property
    def brief_effort(self) -> float:
        """The first round's, for what can be sampled instead, such as the length of paths."""
        return self.rounds[0][0]

    @property
    def full_effort(self) -> float:
        """The last round's, for collapsing cycles or making leaps."""
        return self.rounds[-1][0]


TABLE = TableSettings()
