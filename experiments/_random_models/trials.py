"""Simulating a draw as if it were too large to enumerate.

`python -m experiments._random_models.trials START STOP` prints a line for each of those draws.
"""

import argparse
import math
import time
from collections.abc import Sequence
from typing import NamedTuple
from unittest.mock import patch

import jaxrare as jr
from experiments._random_models.draws import FAILURE_KINDS, FURTHER_KINDS, draw

_TIME_LIMIT = 60.0


class Trial(NamedTuple):
    name: str
    kind: str
    status: str
    """The result's, or the name of the error that was raised."""
    estimate: float
    truth: float
    seconds: float
    ci_low: float
    ci_high: float
    cause_share: float

    @property
    def trusted(self) -> bool:
        return self.status in ("ok", "budget")

    @property
    def covered(self) -> bool:
        """Whether a trusted interval holds the truth, up to the reference's own accuracy."""
        slack = 1e-5 * abs(self.truth)
        return self.trusted and self.ci_low - slack <= self.truth <= self.ci_high + slack

    @property
    def wrong(self) -> bool:
        """Whether a trusted interval misses, around an estimate that is off by a factor of two."""
        return self.trusted and not self.covered and not 0.5 < self.estimate / self.truth < 2

    def __str__(self) -> str:
        verdict = "WRONG" if self.wrong else "missed" if self.trusted and not self.covered else ""
        return (
            f"{self.name:76} {self.kind:17} {self.status:10} {self.estimate:11.4g} "
            f"{self.truth:11.4g} {self.seconds:5.1f} s  cause {self.cause_share:4.0%} {verdict}"
        ).rstrip()


def trial(
    index: int,
    seed: int = 0,
    kinds: Sequence[str] = FAILURE_KINDS,
    rel_error: float = 0.05,
    time_limit: float = _TIME_LIMIT,
) -> Trial:
    """Run one draw. An error counts as a run without an answer."""
    case, began = draw(index, seed, kinds), time.perf_counter()
    try:
        with patch(
            "jaxrare.estimation.estimate.enumerated_if_small", lambda model, query, session: model
        ):
            result = jr.estimate(
                case.model,
                case.query,
                rel_error=rel_error,
                time_limit=time_limit,
                seed=(1000 * seed + index) % 2**31,
                gradient=None if case.by is None else [case.by],
                progress=False,
            )
    except Exception as error:
        status, found = type(error).__name__, (math.nan,) * 3
    else:
        status, found = result.status, (result.estimate, result.ci_low, result.ci_high)
        if case.by is not None:
            found = result.gradient[case.by] if result.gradient else (math.nan,) * 3
    estimate, low, high = map(float, found)
    seconds = time.perf_counter() - began
    return Trial(
        case.name, case.kind, status, estimate, case.truth, seconds, low, high, case.cause_share
    )


def main() -> None:
    parser = argparse.ArgumentParser(description="Run a slice of the random models.")
    parser.add_argument("start", type=int)
    parser.add_argument("stop", type=int)
    parser.add_argument("step", type=int, nargs="?", default=1)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--further", action="store_true", help="ask the further kinds of question")
    parser.add_argument("--time-limit", type=float, default=_TIME_LIMIT)
    options = parser.parse_args()
    kinds = FURTHER_KINDS if options.further else FAILURE_KINDS
    for index in range(options.start, options.stop, options.step):
        print(trial(index, options.seed, kinds, time_limit=options.time_limit), flush=True)


if __name__ == "__main__":
    main()
