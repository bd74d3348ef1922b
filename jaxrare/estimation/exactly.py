"""The exact route: a numerical solve, as a result."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from jaxrare.estimation.result import Result
from jaxrare.estimation.sensitivities import Parameters
from jaxrare.estimation.session import Session
from jaxrare.models.chain import Chain
from jaxrare.models.matrices import with_data
from jaxrare.models.queries import SETS, InstantReward, Reach, Rewards, Stay, ValueQuery
from jaxrare.solvers.adjoint import entry_slopes
from jaxrare.solvers.solver import solve

_STEP = 1e-4
"""The largest relative change of any rate or reward in a central difference."""


def _on_arrays(chain: Chain, query: ValueQuery) -> ValueQuery:
    """The query with its sets and its reward evaluated, so that it can be put to a bare matrix."""
    sets: dict[str, Any] = {
        n: chain.select(getattr(query, n)) for n in SETS if getattr(query, n, None) is not None
    }
    if isinstance(query, Reach | Stay):
        return replace(query, **sets)
    rate = chain.state_reward if isinstance(query, InstantReward) else chain.reward_rate
    return replace(query, reward=Rewards(state=rate(query.reward)), **sets)


def solved_gradient(
    chain: Chain,
    query: ValueQuery,
    parameters: Parameters,
    effort: float,
    wanted: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """The derivatives, and a bound on their error. Both are zero outside the mask `wanted`.

    Unless an adjoint serves, they are central differences along the exact slopes of the rates.
    """
    bare, slopes = _on_arrays(chain, query), parameters.rate_slopes(chain)
    wanted = np.ones(slopes.shape[1], bool) if wanted is None else wanted
    if (by_entry := entry_slopes(chain, bare, 4 * int(wanted.sum()))) is not None:
        return wanted * (by_entry[0] @ slopes), wanted * (by_entry[1] @ np.abs(slopes))
    rewards, reward_slopes = np.ones(1), np.zeros((1, slopes.shape[1]))
    if not isinstance(query, Reach | Stay):
        rewards = bare.reward.state  # type: ignore[union-attr]
        reward_slopes = parameters.reward_slopes(
            chain, query.reward, not isinstance(query, InstantReward)
        )
    found = np.zeros((2, slopes.shape[1]))
    for column, (by_rate, by_reward) in enumerate(zip(slopes.T, reward_slopes.T, strict=True)):
        fastest = max(
            np.abs(by_rate / chain.matrix.data).max(initial=0),
            np.abs(by_reward).max() / (np.abs(rewards).max() or 1),
        )
        if not fastest or not wanted[column]:
            continue
        step, values, errors = _STEP / fastest, [], []
        for shift in (step, -step, step / 2, -step / 2):
            matrix = with_data(chain.matrix, chain.matrix.data + shift * by_rate)
            moved = (
                bare
                if isinstance(bare, Reach | Stay)
                else replace(bare, reward=rewards + shift * by_reward)
            )
            shifted = Chain(matrix, chain.start, continuous=chain.continuous)
            solution = solve(shifted, moved, effort)
            values.append(solution.value)
            errors.append(abs(solution.value) * (solution.rel_error + 1e-15))
        coarse, fine = (values[0] - values[1]) / (2 * step), (values[2] - values[3]) / step
        found[:, column] = fine + (fine - coarse) / 3, abs(fine - coarse) + sum(errors) / step
    return found[0], found[1]


def solved_result(
    value: float, error: float, chain: Chain, session: Session, **known: Any
) -> Result:
    options, size = session.options, abs(value)
    rel_error = known.pop("rel_error", error / size if size else 0.0)
    accurate = rel_error <= (options.rel_error or math.inf)
    if not accurate:
        session.warnings.append(f"rounding limits the relative accuracy to {rel_error:.2g}")
    session.details |= {"recipe": "numerical solve", "states": chain.size}
    result = Result(
        estimate=value,
        log10_estimate=math.log10(size) if size else -math.inf,
        ci_low=value - error,
        ci_high=value + error,
        rel_error=rel_error,
        confidence=options.confidence,
        status="ok" if accurate else "budget",
        method="exact",
        paths=0,
        steps=0,
        seconds=session.seconds,
        seed=options.seed,
        warnings=session.warnings,
        details=session.details,
    )
    return replace(result, **known)


def solve_exactly(
    chain: Chain, query: ValueQuery, parameters: Parameters | None, effort: float, session: Session
) -> Result:
    session.report("preparing", f"solving {chain.size:,} states")
    value, log10_value, _, rel_error = solve(chain, query, effort)
    error = abs(value) * rel_error if math.isfinite(value) else 0.0
    gradient = parameters and parameters.by_name(*solved_gradient(chain, query, parameters, effort))
    high = min(value + error, 1.0) if isinstance(query, Reach | Stay) else value + error
    known = {"log10_estimate": log10_value, "ci_high": high, "gradient": gradient or None}
    return solved_result(value, error, chain, session, rel_error=rel_error, **known)
