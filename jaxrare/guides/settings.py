"""The tuning of the search and of each kind of guide, each number with its reason."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SearchSettings:
    """Seconds are nominal: they count work, so that no decision depends on a clock."""

    quick_seconds: float = 1.5  # a first try of one choice of cells; most models need no more
    long_seconds: float = 6.0  # a second try, when coarser cells have failed
    refining_seconds: float = 1.5  # to weigh a cell's states as paths would find them
    few_cells: int = 24_000  # as many as a first try can solve
    many_cells: int = 250_000  # as many as memory and a second try allow
    most_counts: int = 3  # with more, cells that keep them all are too many to try for long
    little_coarser: float = 1.0  # in logs; cells so near in number to a failure fail too
    splits: int = 3  # causes in a row that may each hide behind the last
    ample_seconds: float = 40.0  # under a shorter time limit, the search does less
    pooled_starts: int = 256  # enough to stand for a set of starts
    scouting_seconds: float = 0.25  # brief, since it only needs each variable's range
    dives: int = 64  # enough directions to pull every variable far
    novel_values: int = 32  # a value further from the start is not followed as new
    wide: int = 24  # a variable with more values is a count, and not a part's condition
    surely_seen: int = 6  # with more values, some may have been missed
    rare_move: float = 1e-4  # a chance that pilot paths will not meet
    comparing_seconds: float = 0.3  # brief, since cells are checked again once built
    comparing_bases: tuple[int, int] = (12, 192)
    """The fewest and most states at which variables are swapped."""
    kept_counts: float = 0.25  # the share that keep their own values while the rest are compared
    part_bases: int = 24  # states at which to see what bears on what
    part_elements: int = 2**24  # the work that those may take
    least_likes: int = 3  # fewer like parts save too few cells
    part_variables: int = 6  # more would not fit a part's values in one word
    strongest_bearing: float = 5.0  # in logs; a move that is switched off counts no more
    bearing_margin: float = 0.2  # in logs; a weaker tie joins no variables
    least_pointed: int = 4  # fewer parts are cheaply kept apart
    pointer_values: int = 256  # a variable with more is a count
    family: int = 3  # variables of one kind that are no more than this are kept apart
    circuit_variables: int = 4  # a condition on fewer needs no circuit
    circuits: int = 3  # each multiplies the cells by its levels
    candidates: int = 64  # conditions to measure, the widest first
    readable_elements: int = 2**17  # moves with more are too dear to read
    atom_probes: int = 192  # states from which an atom's rates are judged
    earners: int = 16  # earning states that show which condition a reward needs
    least_cost: float = 0.3  # in logs; a likely move still counts, so that levels differ
    level_width: float = 0.5  # in logs; states of one level are worth about the same
    cut_sets: int = 64  # each adds to the cost of every step
    kept_cut_sets: int = 128  # at each gate, since later gates reorder them
    cut_set_products: int = 400  # a larger formula is left to its circuit
    neglected: float = 2e-3  # the share of the answer that unexpanded cells may hide
    first_slots: int = 6  # states in a cell that show whether they differ
    slots: tuple[int, int] = (4, 512)  # the fewest and most, when refining
    passes: int = 16  # about as many as the weights take to settle
    fading: float = 0.75  # of earlier passes, which evens out their noise
    deep_stake: float = 1e-8  # a basin may matter though it is entered this seldom
    deepest: float = 1e-60  # and is sought down to this chance
    deeper_seconds: float = 0.7  # for as long as this
    witnesses: int = 512  # scouted states that must behave as their cells do
    timed_moves: float = 1.5e8  # the work of values over time, while cells are compared
    most_timed_moves: float = 4e9  # and of those that will guide paths
    most_timed_steps: int = 4000  # past this, slowing the fast moves does as well
    least_wave: int = 256  # fewer states would not repay a call to the device
    most_elimination: float = 2e9  # in operations; past it, sweeps are quicker
    table_entries: int = 2**22  # of values over time, to stay near the cache
    outlier_seconds: float = 0.25  # brief, since it is done again after each split
    outlier_bases: tuple[int, int] = (8, 96)
    """The fewest and most states at which each variable is forced."""
    outstanding: float = 4.0  # times its group's usual gain, which noise does not reach
    least_gain: float = 0.01  # in logs; less could not change the answer much
    largest_gain: float = 5.0  # in logs; one state must not decide alone
    split_groups: int = 3  # each multiplies the cells
    correcting_rounds: int = 4  # each fits on states that the last leads to
    correcting_steps: int = 2  # guided moves away from the cells' own states
    correcting_states: int = 768  # several for each coefficient
    corrected_variables: int = 128  # more would make the solve slow
    ridge: float = 3e-3  # keeps a variable that seldom changes near zero
    correcting_fading: float = 0.6  # of earlier rounds, which were fitted elsewhere
    largest_residual: float = 3.0  # in logs; one state must not decide alone
    worthwhile: float = 0.5  # the most that may be left of the residuals' variance
    rare: float = 50.0  # times the answer; one plain path in as many sees such a state
    rare_share: float = 1e-3  # of the answer; less is lost in the interval
    rich: float = 1e3  # times the least reward, which makes one suspect in rough cells
    barren: float = 12.0  # in logs; how far below the others a fruitless cell is valued
    often: int = 8  # visits that make a cell part of a home
    even: float = 0.3  # a scatter of log weights that needs no correction
    faithful: float = 0.02  # a scatter which shows that nothing left out matters
    endless: float = 2e4  # steps over which even that would add up
    guide_entries: int = 2**21  # guides are padded to this, so that they share kernels
    least_share: float = 2e-3  # of the answer; a smaller route is lost in the interval
    main_share: float = 0.3  # a route with this much is always named
    least_lift: float = 8.0  # times likelier on the way to the answer than on a plain path
    thresholds: int = 24  # to try on one variable
    landmark_moves: int = 100_000  # the weightiest, which carry nearly all of the answer
    far: float = 3e4  # steps from home, which cycles could not afford
    basin_share: float = 1e-3  # of the time or the reward; less is lost in the interval


@dataclass(frozen=True)
class TableSettings:
    """Effort is in nominal seconds, and work in moves backed up."""

    rounds: tuple = ((0.5, 1.5e9), (10.0, 8e9))
    """The effort of elimination, then the work of backups."""
    paths: int = 256  # enough to show the spread
    longest_path: int = 2**13  # a longer one calls for collapsing anyway
    first_timed_work: float = 5e8  # about a second
    most_timed_work: float = 1e10  # past this, a search does better
    least_steps: int = 256  # fewer could not cross most chains
    settled_change: float = 0.1  # in logs; so small an error costs little variance
    long_path: int = 4096  # moves past which it pays to make paths shorter
    measuring_effort: float = 1.0  # for the length of paths, which can be sampled instead
    collapsing_effort: float = 10.0  # about what long paths would cost
    unlikely: float = 0.01  # of the likeliest move; a cycle with no better exit is tight
    sweeps: int = 64  # after which paths have gathered in the wells
    crowded: float = 0.1  # paths in a state then, for one that started in each
    spare_moves: int = 2**21  # that collapsing may add, to bound memory
    leaping_states: int = 1500  # a leap is a dense matrix
    leaping_effort: float = 8.0  # about what long paths would cost
    most_backups: float = 1e5  # a table over more steps takes longer than the leaps
    fast_run: int = 256  # fast moves in a row that make a chain stiff
    likely_run: float = 0.01  # if they have this chance


@dataclass(frozen=True)
class NetworkSettings:
    """What shapes a stored network is fixed beside it, and not here."""

    least_paths: int = 4096  # a learned guide errs on a few paths, which fewer would not show
    slopes: tuple = (0.25, 0.5, 1.0, 2.0, 4.0, 8.0, 16.0)
    """Of the steep start, from a busy queue's to a reliable part's."""
    forcing_slope: float = 24.0  # steep enough to cross a barrier
    round_work: float = 8e6  # array elements, about as many as fitting touches
    fits: int = 3  # on one round's paths, which cost more than a fit
    samples: int = 1536  # a few more than there are weights
    averaging: float = 0.35  # of the last rounds' weights, which removes their noise
    window: int = 4  # rounds over which progress shows through noise
    most_rounds: int = 100  # by when a start has worked, if it will
    lost: float = 0.01  # the share of paths that hit, below which a start is given up
    fit_cost: float = 3e5  # of a round's fitting, in steps of a path
    longest_stride: int = 256  # between snapshots, which bounds a round's time
    negligible_mode: float = 8.0  # in logs below the total; such a mode need not settle
    trace: float = 0.95  # the λ of TD(λ), high since values begin far off
    nudge: float = 20.0  # of a detour, over the root of a path's length
    strays: float = 6.0  # steps of a detour that ignore the guide
    largest_increment: float = 30.0  # in logs; one step must not decide alone
    miss: float = -1.5  # in logs; the loss charged where a path fails, in place of infinity
    remote: float = 8.0  # in logs; states worth this much less are fitted half as often
    large_misfit: float = 2.0  # in logs; a larger one counts by size, and not by square
    stiffness: float = 3.0  # of δ² against the values' misfit, for each step of a path
    trust: float = 0.005  # the divergence that a fit may always add to one step
    recall: float = 1.5  # of earlier matrices, which keeps what rare states taught
    forgetting: float = 0.07  # of those, as paths move on
    defensive_steps: float = 0.2  # of a path that ignore the guide, to bound weights
    patience: float = 0.5  # in log odds; a guide that hurries to a deadline makes a heavy tail
    negligible_path: float = 10.0  # in logs below the answer, where roulette begins
    even_enough: float = 0.6  # a scatter of log weights that needs no resampling
    too_uneven: float = 1.0  # one from which resampling repays its dearer kernel


@dataclass(frozen=True)
class ReversalSettings:
    """Finding a product form, and trying it."""

    most_counts: int = 64  # each move's rate is traced on its own
    newton_steps: int = 40  # of at most 4 in logs, for loads down to 1e-50
    probes: int = 8192  # about as dear as scouting
    widest: int = 4096  # values of a count that no sum bounds
    most_entries: int = 2**23  # in the tables of a draw, which then take under a second
    negligible: float = 30.0  # in logs of π; below the chances that a draw can hold
    trial_paths: int = 2048  # about one batch
    least_hits: int = 24  # of those; with fewer, a guide's dearer steps would pay
    longest_path: int = 2**17  # in the trial; a longer one is circling the start
    least_paths: int = 4096  # each of which checks the form on its way


@dataclass(frozen=True)
class PopulationSettings:
    """The stationary population, and its importance function."""

    variables: int = 32  # those that vary most; more would overfit
    first_bins: int = 36  # leaves room for the fit to add some
    bins_per_log: float = 2.0  # so that the states of a bin are worth about the same
    ridge: float = 1e-3  # keeps a variable that seldom changes near zero
    fitted_states: int = 60_000  # more would take longer than the pilot
    backups: int = 8  # enough to carry credit down from the top
    newton_steps: int = 2  # for each, since the last is a close start
    trace: float = 0.6  # the λ of TD(λ), low since few lines earn
    probes: int = 1024  # states that show the usual level and moves
    rare_move: float = 1e-3  # a chance that plain steps would seldom take
    pilots: int = 6  # populations, so that some come to the reward
    first_stride: int = 3  # blocks in a round, until the pace is known
    first_gap: int = 6  # rounds between snapshots, until the climb is known
    widest_gap: int = 100  # past this the population is too slow to serve
    wandering: float = 3.0  # the mean squared change of bin that a round should bring
    fits: int = 2  # the second is on states that the first has brought
    burn_in: float = 3.0  # in mean times that an earner's line took to climb
    counted: int = 4  # times its burn-in, so that little work is thrown away


SEARCH = SearchSettings()
TABLE = TableSettings()
NETWORK = NetworkSettings()
REVERSAL = ReversalSettings()
POPULATION = PopulationSettings()
