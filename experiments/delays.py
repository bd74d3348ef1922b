"""Models with delays: plain paths beside a Numba event list, and the coverage of intervals."""

import math
import operator
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import jax.numpy as jnp
import numba
import numpy as np

import jaxrare as jr
from experiments import kernel
from experiments.report import Report

_SHAPE, _CV, _PARTS, _DOWN, _MISSION = 1.8, 1.0, 40, 12, 500.0
_REL_ERROR = 0.05


@numba.njit(nogil=True)
def _event_list(rates: np.ndarray, paths: int) -> tuple[int, float]:
    """Each part's next event is kept in an array. With so few, a scan beats a heap."""
    steps, sigma = 0, math.sqrt(math.log1p(_CV**2))
    scales = 1 / rates / math.gamma(1 + 1 / _SHAPE)
    for _ in range(paths):
        times, down = scales.copy(), 0
        for part in range(len(rates)):
            times[part] *= np.random.weibull(_SHAPE)
        failed = np.zeros(len(rates), np.bool_)
        while down < _DOWN:
            part = int(np.argmin(times))
            if times[part] > _MISSION:
                break
            failed[part] = not failed[part]
            if failed[part]:
                times[part] += np.random.lognormal(-(sigma**2) / 2, sigma)
            else:
                times[part] += scales[part] * np.random.weibull(_SHAPE)
            steps, down = steps + 1, down + 2 * failed[part] - 1
    return steps, 0.0


def speed(report: Report) -> float:
    """Moves a second on 40 parts with Weibull lives and lognormal repairs, over Numba's."""
    rates, lines = np.linspace(0.01, 0.04, _PARTS), ["ctmc"]
    for n, rate in enumerate(rates):
        commands = f"[wear{n}] f{n}=0 -> {rate} : (f{n}'=1); [mend{n}] f{n}=1 -> 1 : (f{n}'=0);"
        lines.append(f"module part{n} f{n} : [0..1]; {commands} endmodule")
    lines.append(f'label "down" = {"+".join(f"f{n}" for n in range(_PARTS))}>={_DOWN};')
    with TemporaryDirectory() as folder:
        (path := Path(folder, "parts.sm")).write_text("\n".join(lines))
        model = jr.load(path)
    laws = {"wear": jr.laws.Weibull(_SHAPE), "mend": jr.laws.LogNormal(_CV)}
    model = model.with_delays({name: laws[name[:4]] for name in model.actions})
    query, paths = jr.Reach("down", within=_MISSION), 4096 if report.quick else 16384

    def ours(paths: int) -> int:
        return jr.estimate(model, query, method="naive", paths=paths, seed=report.seed).steps

    def theirs(paths: int) -> int:
        return kernel.in_threads(lambda own: _event_list(rates, own), paths)

    return operator.truediv(*kernel.speeds((ours, paths), (theirs, paths)))


def _drawn(number: int, random: np.random.Generator) -> tuple[Any, Any]:
    """A queue with batches of arrivals and a random law of service, and one of three questions."""
    size, load, pairs = (
        int(random.integers(8, 20)),
        random.uniform(0.1, 0.4),
        random.uniform(0, 0.2),
    )

    def events(x: Any, params: Any) -> tuple[Any, Any]:
        rates = jnp.array([params["one"], params["two"], 1.0 * (x[0] > 0)])
        return jnp.minimum(x + jnp.array([[1], [2], [-1]]), size), rates

    params, actions = {"one": load * (1 - pairs), "two": load * pairs}, ["one", "two", "serve"]
    laws = [
        jr.laws.Fixed(),
        jr.laws.Weibull(random.uniform(0.7, 3)),
        jr.laws.LogNormal(random.uniform(0.3, 1.5)),
        jr.laws.Uniform(random.uniform(0, 0.9), 1),
    ]
    queries = [
        jr.Reach([size], avoid=[0]),
        jr.Reach([size], within=random.uniform(10, 40)),
        jr.TotalReward(1.0, until=[size]),
    ]
    model = jr.EventModel(events, [1], params, actions=actions)
    return model.with_delays(serve=laws[number % 4]), queries[number % 3]


def coverage(report: Report) -> None:
    """Sampled answers beside those of the method of stages, which shares only their laws."""
    random, rows = np.random.default_rng(report.seed), list[Any]()
    for number in range(1 if report.quick else 12):
        model, query = _drawn(number, random)
        truth = jr.estimate(model, query, method="exact", rel_error=0.005).estimate
        options: Any = {"rel_error": _REL_ERROR, "time_limit": 60, "seed": report.seed + number}
        found = jr.estimate(model, query, method="simulate", **options)
        holds = "yes" if found.ci_low <= truth <= found.ci_high else "no"
        ratio, law = f"{found.estimate / truth:.3f}", str(model.delays.laws[0])[:14]
        rows.append([law, f"{truth:.3g}", found.status, ratio, holds, f"{found.seconds:.0f}"])
    columns = ["service", "answer", "status", "over exact", "interval holds", "seconds"]
    report.table(f"Queues with delays, sampled to {_REL_ERROR:.0%}", columns, rows)
    report.record("delays.ok", sum(row[2] == "ok" for row in rows))
    report.record("delays.held", sum(row[4] == "yes" for row in rows))


def run(report: Report) -> None:
    report.record("ratio", ratio := speed(report))
    report.note(
        f"Plain paths on {_PARTS} parts run {ratio:.2f} times as fast as a Numba event list."
    )
    coverage(report)
