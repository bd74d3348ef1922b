"""Meyn, "Control Techniques for Complex Networks", section 11.5: Figures 11.10 and 11.11."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxrare as jr
from experiments.report import Report, Row

_BLOCK = 1000
_DISCOUNT_RATE = 0.2
_LENGTH = jr.LongRun(lambda x: x[0])
_DISCOUNTED = jr.DiscountedReward(lambda x: x[0] / (1 + _DISCOUNT_RATE), 1 / (1 + _DISCOUNT_RATE))
"""The book discounts even the first step's cost."""


def _events(x: Array, up: float) -> tuple[Array, Array]:
    return jnp.stack([x + 1, jnp.maximum(x - 1, 0)]), jnp.array([up, 1 - up])


def _queue(load: float) -> jr.EventModel:
    """The uniformised M/M/1 queue."""
    return jr.EventModel(_events, [0], load / (1 + load), continuous=False)


def _basis(x: Array) -> Array:
    length = x[0].astype(float)
    return jnp.array([length, length**2])


def _quadratic(theta: Array, x: Array) -> Array:
    return jnp.sum(theta * _basis(x))


def _weight(load: Any, x: Array, power: Any = 4) -> Array:
    return (1 + (1 - load) / (1 + load) * x[0]) ** power


def _exact_theta(load: float) -> float:
    return (1 + load) / (1 - load) / 2


def _exact_variance(load: float) -> float:
    """π(2·c̃·h − c̃²), summed over the geometric stationary law."""
    x = np.arange(2000.0)
    centred, h = x - load / (1 - load), _exact_theta(load) * (x + x**2)
    return float((1 - load) * load**x @ (2 * centred * h - centred**2))


def _exact_discounted(load: float) -> np.ndarray:
    """The projection of the discounted cost on the basis, from a truncated queue."""
    x, up = np.arange(200), load / (1 + load)
    matrix = up * np.eye(len(x))[np.minimum(x + 1, x[-1])]
    matrix += (1 - up) * np.eye(len(x))[np.maximum(x - 1, 0)]
    h = np.linalg.solve((1 + _DISCOUNT_RATE) * np.eye(len(x)) - matrix, x)
    root = np.sqrt(load**x)
    return np.linalg.lstsq(np.column_stack([x, x**2]) * root[:, None], h * root)[0]


def _fits(report: Report) -> None:
    scale, seed = (1 if report.quick else 2), report.seed
    rows = []
    for load, steps in ((0.5, 2e7), (0.8, 4e8)):
        queue, theta, name = _queue(load), [_exact_theta(load)] * 2, f"rho_{load}"
        options: dict[str, Any] = {"steps": scale * steps, "trajectories": 256, "seed": seed}
        fit = jr.values.fit_lstd(queue, _LENGTH, _basis, weight=partial(_weight, load), **options)
        options["steps"] //= 3
        spread = jr.values.asymptotic_variance(queue, _LENGTH, **options)
        rows += [
            Row(f"Load {load}: θ, weighted LSTD", fit.theta, theta, theta, f"{name}.theta"),
            Row("    its standard error", fit.standard_error),
            Row("    η", spread.average, load / (1 - load), key=f"{name}.eta"),
            Row(
                "    asymptotic variance",
                spread.variance,
                _exact_variance(load),
                key=f"{name}.asymptotic_variance",
            ),
            Row("    its standard error", spread.standard_error),
        ]
    queue, exact = _queue(0.5), _exact_discounted(0.5)
    options = {"steps": scale * 1e8, "trajectories": 256, "seed": seed}
    fit = jr.values.fit_lstd(queue, _DISCOUNTED, _basis, **options)
    rows += [
        Row("Load 0.5: discounted LSTD", fit.theta, exact, key="rho_0.5.discounted_theta"),
        Row("    its standard error", fit.standard_error),
    ]
    if not report.quick:
        options = {"steps": 2e8, "trajectories": 256, "seed": seed}
        for label, query, gain, limit in (
            ("discounted TD", _DISCOUNTED, lambda n: 5 / (n + 2500), exact),
            ("average-cost TD", _LENGTH, lambda n: 5 / (n + 25_000), [1.5, 1.5]),
        ):
            fit = jr.values.fit_td(queue, query, _quadratic, np.zeros(2), gain=gain, **options)
            rows.append(Row(f"Load 0.5: {label} ({fit.status})", fit.theta, limit))
    report.compare("The uniformised M/M/1 queue, with the basis (x, x²)", rows)


def _learning_curves(key: Array, walk: Any, load: Array, blocks: int, lanes: int) -> Array:
    """θ after each block of each trajectory, by four learners: (blocks, 4, lanes, 2)."""
    values = jr.values

    def recursive(state: Any, move: Any, power: Array) -> Any:
        weight = partial(_weight, load, power=power)
        return values.recursive_lstd_step(state, walk, _basis, move, weight)

    def recursive_step(states: Any, moves: Any) -> tuple[Any, None]:
        by_lane = jax.vmap(recursive, (0, 0, None))
        return jax.vmap(by_lane, (0, None, 0))(states, moves, jnp.array([0.0, 4.0])), None

    def shadows(moves: Any, trace: Array) -> tuple[Any, Array]:
        book, _ = values.shadow_sums(walk, _basis, moves, trace, published=True)
        shared, trace = values.shadow_sums(walk, _basis, moves, trace)
        return jax.tree.map(lambda *both: jnp.stack(both), book, shared), trace

    def advance(carried: Any, key: Array) -> tuple[Any, Any]:
        queues, learners, traces = carried
        queues, moves = values.sample_walk(key, walk, queues, _BLOCK)
        learners, _ = jax.lax.scan(recursive_step, learners, moves)
        sums, traces = jax.vmap(shadows, (1, 0), (1, 0))(moves, traces)
        thetas = jax.vmap(jax.vmap(lambda state: state.solution.theta))(learners)
        return (queues, learners, traces), (thetas, sums)

    first = values.recursive_lstd_init(2)
    learners = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (2, lanes, *leaf.shape)), first)
    start = (jnp.zeros((lanes, 1), jnp.int32), learners, jnp.zeros((lanes, 2)))
    _, (thetas, sums) = jax.lax.scan(advance, start, jax.random.split(key, blocks))
    sums = jax.tree.map(lambda leaf: leaf.cumsum(axis=0), sums)
    solved = jax.vmap(jax.vmap(jax.vmap(values.lstd_solve)))(sums)
    return jnp.concatenate([thetas, solved.theta[..., :2]], axis=1)


def _draw(axes: Any, curves: np.ndarray, load: float, label: str) -> None:
    steps, exact = _BLOCK * np.arange(1, len(curves) + 1) / 1e6, _exact_theta(load)
    for component, colour in enumerate(("C0", "C1")):
        lines = axes.plot(steps, curves[:, :4, component], colour, linewidth=0.8)
        lines[0].set_label(f"θ{'₁₂'[component]}")
    axes.axhline(exact, color="black", linestyle="--", linewidth=1, label="exact")
    axes.set(title=f"load {load}, {label}", xlabel="million steps", ylim=(-exact, 3 * exact))
    axes.legend(loc="upper right", ncols=3)


def _figures(report: Report) -> None:
    blocks, lanes = (250, 4) if report.quick else (5000, 8)
    loads, curves = (0.5, 0.8, 0.9), {}
    with jax.enable_x64(True):
        learn = jax.jit(partial(_learning_curves, blocks=blocks, lanes=lanes))
        walk = jr.values.make_walk(_queue(0.5), _LENGTH)
        for number, load in enumerate(loads):
            key = jax.random.fold_in(jax.random.key(report.seed), number)
            walk = replace(walk, dynamics=_queue(load).dynamics)
            curves[load] = np.asarray(learn(key, walk, load))
    labels = ("Ω = 1", "weighted", "shadow, as published", "shadow, shared traces")
    report.table(
        f"Root mean square error of (θ₁, θ₂) after {blocks * _BLOCK:,} steps, over {lanes} runs",
        ["Learner", *(f"Load {load}" for load in loads)],
        [
            [label]
            + [
                "{:.2g}, {:.2g}".format(
                    *np.sqrt(np.mean((curves[load][-1, number] - _exact_theta(load)) ** 2, axis=0))
                )
                for load in loads
            ]
            for number, label in enumerate(labels)
        ],
    )
    with report.figure("11_10", "Figure 11.10: average-cost LSTD, four runs", 3, 2) as axes:
        for (number, column), panel in np.ndenumerate(axes):
            _draw(panel, curves[loads[column]][:, number], loads[column], labels[number])
    with report.figure("11_11", "Figure 11.11: LSTD for shadow functions, four runs", 2, 2) as axes:
        for (row, column), panel in np.ndenumerate(axes):
            load = loads[1 + column]
            _draw(panel, curves[load][:, 2 + row], load, labels[2 + row])


def _control_variates(report: Report) -> None:
    def quadratic(x: Array) -> Array:
        a, b = x.astype(float)
        return jnp.array([a, b, a * a, a * b, b * b])

    rows = []
    for name, model, features, exact in (
        ("mm1", jr.families.mm1(0.9, 1.0), _basis, 9.0),
        ("tandem", jr.families.tandem(0.8, [1.0, 1.2]), quadratic, 6.0),
    ):
        result = jr.estimate(model, jr.LongRun("population"), features=features, seed=report.seed)
        ratio = result.details["shadow"]["variance_ratio"]
        rows.append([name, result.estimate, result.rel_error, exact, ratio, result.status])
        report.record(f"shadow.{name}.mean", result.estimate)
        report.record(f"shadow.{name}.variance_ratio", ratio)
    report.table(
        "The mean population by jr.estimate, with a quadratic shadow function",
        ["Model", "Measured", "Relative error", "Exact", "Variance saved", "Status"],
        rows,
    )


def run(report: Report) -> None:
    _fits(report)
    _figures(report)
    if not report.quick:
        _control_variates(report)
    report.note(
        "Where the book is wrong. It clears the trace on leaving x*, which fits h − η and sends θ "
        "to (3.61, 4.53) at load 0.8; it must be cleared on arrival. Equation (11.83) pairs d(n) "
        "with φ(n + 1), which sends the discounted θ₁ to 4.45 instead of 3.41; it must use φ(n). "
        "Both are corrected here."
    )
    report.note(
        "Where it is lucky. A single run says little: at loads of 0.8 and more, runs of five "
        "million steps differ widely, above all in θ₁. The shadow function's noise is avoidable, "
        "since estimating its matrix from the same traces as its right-hand side cancels it."
    )
