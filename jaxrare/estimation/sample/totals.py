"""The state of sampling."""

from dataclasses import dataclass, field

from jaxrare.stats.tally import Tally


@dataclass
class RunningTotals:
    """All that sampling has done and has yet to do in this round, for each stream."""

    tallies: list[Tally]
    next_batch: list[int]
    pending: list[list[int]]
    """The sizes of the round's batches that have not been merged."""
    accurate_at: int = 0
    """The paths at which the interval was first narrow enough."""
    history: list[dict[str, float]] = field(default_factory=list)

    @classmethod
    def empty(cls, streams: int) -> "RunningTotals":
        return cls([Tally()] * streams, [0] * streams, [[] for _ in range(streams)])

    @property
    def paths(self) -> int:
        return sum(tally.paths for tally in self.tallies)

    def add(self, stream: int, batch: Tally) -> None:
        """Merge the stream's next pending batch."""
        state = self.tallies[stream].merged(batch), self.next_batch[stream] + 1
        rest = self.pending[stream][1:]
        # One statement with no call in it, so that Ctrl-C cannot come between its parts.
        (self.tallies[stream], self.next_batch[stream]), self.pending[stream] = state, rest

    def restart(self, stream: int) -> None:
        """Forget the stream's samples. Its batches are numbered on, so the next are fresh."""
        self.tallies[stream], self.accurate_at, self.history = Tally(), 0, []

    def abandon_round(self) -> None:
        self.pending, self.accurate_at = [[] for _ in self.pending], 0
