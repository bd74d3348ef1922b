"""The tuning of the search, and that which all methods share, each number with its reason."""

from dataclasses import dataclass

TINY = 1e-300
"""Stands in for zero under a logarithm or in a denominator."""


@dataclass(frozen=True)
class SharedSettings:
    common: float = 0.02  # the share of plain paths that must hit for a tilt not to pay
    negligible: float = 2e-3  # a share of the answer or of the time that is lost in the interval
    errors: float = 4.0  # standard errors that noise does not reach
    samples: int = 8  # fewer give no standard error
    visits: int = 8  # to one state; fewer could be chance
    pilot_paths: tuple[int, int] = (256, 2048)  # the fewest and most that show the variation
    long_path: int = 4096  # steps past which it pays to shorten a path, or not to follow it
    entries: int = 2**21  # in one table or array; many copies of more would not fit in 4 GB


@dataclass(frozen=True)
class SearchSettings:
    """Budgets are in work units of about a second, so that no decision depends on a clock."""

    quick_work: float = 1.5  # a first try of one partition, or refining it; most need no more
    long_work: float = 6.0  # a second try, when coarser partitions have failed
    few_aggregates: int = 24_000  # as many as a first try can solve
    many_aggregates: int = 250_000  # as many as memory and a second try allow
    little_coarser: float = 1.0  # in logs; a partition so near in size to a failure fails too
    ample_seconds: float = 40.0  # under a shorter time limit, the search does less
    sample: int = 256  # states that stand for a set, and repay a call to the device
    brief_work: float = 0.25  # for the rollouts, or any one test; each needs only a glance
    rollouts: int = 64  # enough directions to pull every variable far
    novel_values: int = 32  # a value further from the start is not followed as new
    wide: int = 24  # a variable with more values is a count, and not a part's condition
    surely_seen: int = 6  # with more values, some may have been missed
    rare_move: float = 1e-4  # a chance that pilot paths will not meet
    probes: tuple[int, int] = (8, 192)  # the fewest and most states at which a test is made
    kept_counts: float = 0.25  # the share that keep their own values while the rest are compared
    part_variables: int = 6  # more would not fit a part's values in one word
    largest_log_ratio: float = 5.0  # so that no one state or switched-off move decides a test
    bearing_margin: float = 0.2  # in logs; a weaker tie joins no variables
    pointer_values: int = 256  # a variable with more is a count
    few_variables: int = 3  # so few are cheaply kept apart, and gain little by being lumped
    refinements: int = 3  # circuits, or variables set apart; each multiplies the aggregate states
    candidates: int = 64  # conditions to measure, the widest first
    readable_elements: int = 2**17  # moves with more are too dear to read
    least_cost: float = 0.3  # in logs; a likely move still counts, so that levels differ
    level_width: float = 0.5  # in logs; states of one level are worth about the same
    cut_sets: int = 64  # each adds to the cost of every step
    few_atoms: int = 16  # so few have no long tail of small cut sets
    kept_cut_sets: int = 128  # at each gate, since later gates reorder them
    cut_set_products: int = 400  # a larger formula is left to its circuit
    slots: tuple[int, int] = (6, 512)  # the fewest and most states that represent an aggregate
    passes: int = 16  # about as many as the weights take to settle
    fading: float = 0.75  # of earlier passes, which evens out their noise
    deep_stake: float = 1e-8  # a basin may matter though it is entered this seldom
    deepest: float = 1e-60  # and is sought down to this chance
    deeper_work: float = 0.7  # for as long as this
    outstanding: float = 4.0  # times its group's usual gain, which noise does not reach
    barren: float = 12.0  # in logs; how far below the others a fruitless aggregate is valued
    even: float = 0.3  # a deviation of the log weights that needs no further passes
    faithful: float = 0.02  # in logs; a change in value this small shows that nothing is amiss
    main_share: float = 0.3  # a route with this much is always named
    least_lift: float = 8.0  # times likelier on the way to the answer than on a plain path
    landmark_moves: int = 100_000  # the weightiest, which carry nearly all of the answer
    far: float = 3e4  # steps that no cycle or guided path could afford


@dataclass(frozen=True)
class ReversalSettings:
    """The test for a product form, and the pilot run of time reversal."""

    most_counts: int = 64  # each move's rate is traced on its own
    newton_steps: int = 40  # of at most 4 in logs, for loads down to 1e-50
    probes: int = 8192  # about as dear as the exploration sample
    widest: int = 4096  # values of a count that no sum bounds
    most_entries: int = 2**23  # in the tables of a draw, which then take under a second
    negligible: float = 30.0  # in logs of π; below the chances that a draw can hold
    longest_path: int = 2**17  # in the pilot run; a longer one is circling the start


SHARED = SharedSettings()
SEARCH = SearchSettings()
REVERSAL = ReversalSettings()
