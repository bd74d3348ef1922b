"""The tuning of guided sampling and of long runs, each number with its reason."""

from dataclasses import dataclass


@dataclass(frozen=True)
class GuidedSettings:
    """Trying a guide on some paths, and sampling under it."""

    trial_paths: tuple[int, int] = (256, 2048)  # the fewest and most that show a spread
    trial_samples: int = 8  # fewer give no error
    trial_work: float = 3e8  # array elements, about as long as compiling takes
    trial_time: float = 0.4  # the share of the time left at which a trial is cut short
    compiling: float = 12.0  # seconds within which it never is
    trial_length: int = 64  # times the length expected, at which its paths are cut
    good_spread: float = 3.0  # of one path over the mean; looking further would not pay
    usable_spread: float = 8.0  # one that serves if paths are cheap
    cheap: float = 3e6  # array elements for a unit of accuracy
    suspect_share: float = 0.01  # of the answer; the search cannot vouch for less
    errors: float = 4.0  # standard errors that noise does not reach
    close: float = 1.01  # paths within this factor of exact cells can lack no route
    hopeless: float = 10.0  # in logs; how far a path's worth may fall before roulette
    spent: float = 5.0  # the same for one that earns, whose worth is meant to dwindle
    more: float = 1.5  # a view whose answer is this many times the paths' is tried too
    defensive_steps: float = 0.4  # of a path that ignore the cells, to bound weights
    kept_states: int = 4096  # in a saved proposal, enough to plot
    least_paths: tuple[int, int] = (1024, 32768)
    """Cells undervalue a few paths, which fewer would not show."""
    ample_work: float = 1e9  # array elements, which the larger of those may take
    even_enough: float = 0.5  # a scatter of log weights that needs no resampling
    too_uneven: float = 2.5  # one at which finer cells are sought before any trial
    population: int = 256  # lanes that are resampled together, and give one sample
    blind_spot: float = 16.0  # in means; one unseen path, since guides are worst where few go
    common: float = 0.02  # the share of plain paths that hit, from which learning does not pay


@dataclass(frozen=True)
class LongRunSettings:
    """Cycles, and the plain runs that find where they begin."""

    pilot_paths: int = 512  # enough to count visits to one state among many
    pilot_steps: int = 4096  # many cycles, if those are short enough to use
    pilot_stride: int = 31  # prime, so that it sees every phase of a periodic chain
    least_visits: int = 8  # fewer could be chance
    batches: int = 8  # of plain runs, enough to show a slight drift
    strides: tuple = (4, 16, 64, 256)
    """Of ever longer runs, each of which costs more than all before."""
    drift: float = 4.5  # standard errors that none of many variables reaches by noise
    elsewhere: float = 8.0  # deviations of a settled run's mean, which mark another basin
    seldom: float = 1e-3  # the share of states that earn, below which plain paths are too slow
    wandering: int = 700  # steps of a plain path, from which a population beats a network
    longer_pilot: int = 24  # times the first one's steps, within which every path must end
    short_cycle: int = 300  # steps; with longer cycles, a set is the better home


GUIDED = GuidedSettings()
LONG_RUN = LongRunSettings()
