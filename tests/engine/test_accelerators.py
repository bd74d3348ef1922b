"""Every kernel lowers for GPUs and TPUs. Lowering fails on a host callback, and needs no device."""

import re
from contextlib import nullcontext, suppress

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import AbstractMesh, AxisType

import jaxrare as jr
from experiments._random_models.trials import never_enumerated
from jaxrare import backend, control, examples, values
from jaxrare.engine import ensemble, spread
from jaxrare.engine.outcome import Fault, Outcome, step_limbs, summarise, tally_of
from jaxrare.engine.walk import Walk
from jaxrare.values import gradient_td
from tests.structure.systems import random_system
from tests.support import OVERFLOW, is_right, walk

QUEUE = jr.families.mm1(arrival=1.0, service=2.0, buffer=8, start=1)
FULL = jr.Reach("full", avoid="empty")
LINK = control.call_admission(2, [2, 2], 1, [4, 0.2])


def lowered(function, *arguments):
    exported = jax.export.export(jax.jit(function), platforms=["cuda", "tpu"])(*arguments)
    module = exported.mlir_module()
    products = re.findall(r"stablehlo.dot_general.*f\d+>$", module, re.M)
    assert [line for line in products if "HIGHEST" not in line] == []
    return module


def has_float64(module):
    return re.search(r"[<x]f64>", module) is not None


@pytest.fixture
def kernels(monkeypatch):
    """The kernels that drivers spread, sized for an accelerator and lowered in place of being run.

    Each seems to run out of time, so that a learner gives way to the sampler after it.
    """
    found = []

    def lower(kernel, args, key, batches, blank, every_call=False):
        found.append((kernel, lowered(kernel, args, key, np.int32(1), blank)))
        raise spread.OutOfTime

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(spread, "_in_threads", lower)
    monkeypatch.setattr(spread, "_on_mesh", lower)
    return found


def _unlisted():
    """A hint about its states keeps a small model from being enumerated."""
    return {
        "model": jr.families.mm1(arrival=1.0, service=2.0, start=1),
        "distance": lambda x: 8 - x[0],
    }


ROUTES = {
    "tables and their learner": lambda: {"model": walk(), "query": OVERFLOW},
    "cross-entropy": lambda: {"model": walk(), "query": OVERFLOW, "method": "ce"},
    "splitting": lambda: {"model": walk(), "query": OVERFLOW, "method": "splitting"},
    "a timed gradient": lambda: {
        "model": QUEUE,
        "query": jr.Reach("full", within=3),
        "gradient": True,
    },
    "a diagram's guide": lambda: {
        "model": random_system(0, "heat"),
        "query": jr.Reach("down", within=3),
        "method": "diagram",
    },
    "an event model's pilot": lambda: {**_unlisted(), "query": jr.LongRun(lambda x: x[0] >= 8)},
}


@pytest.mark.parametrize("route", ROUTES)
def test_estimates_lower_with_no_64_bit_float_in_float32(route, kernels):
    jr.estimate(**ROUTES[route](), precision="float32", seed=0)
    assert kernels
    assert [kernel for kernel, module in kernels if has_float64(module)] == []


def test_a_reversed_network_lowers_with_no_64_bit_float(kernels):
    with never_enumerated():
        line = jr.families.tandem(0.1, [0.45, 0.3], buffer=30, start=[1, 0])
        stages = []
        options = {"precision": "float32", "progress": lambda note: stages.append(str(note))}
        jr.estimate(line, FULL, method="simulate", seed=0, **options)
    assert any("time reversal" in stage for stage in stages) and kernels
    assert [kernel for kernel, module in kernels if has_float64(module)] == []


def test_the_ensemble_lowers_in_float32(kernels):
    query = jr.TotalReward(lambda x: 1.0 * x[0], within=3)
    jr.estimate(QUEUE, query, method="ensemble", precision="float32", seed=0)
    assert ensemble._kernel in [getattr(kernel, "kernel", kernel) for kernel, _ in kernels]
    assert [kernel for kernel, module in kernels if has_float64(module)] == []


@pytest.mark.parametrize("large", [False, True])
def test_a_guided_step_has_no_loop_or_branch_for_the_host_to_decide(large, monkeypatch):
    def stepped(kernel, args, key, batches, blank):
        if isinstance(args, tuple) and isinstance(args[0], Walk) and args[0].guide is not None:
            lane = jax.tree.map(lambda leaf: leaf[(0,) * blank.lanes.phase.ndim], blank.lanes)
            steps.append(lowered(args[0].step, lane, np.zeros(args[0].words, np.uint32)))
            raise KeyboardInterrupt
        return run(kernel, args, key, batches, blank)

    steps, run = [], spread._in_threads
    monkeypatch.setattr(spread, "_in_threads", stepped)
    with never_enumerated() if large else nullcontext():
        model = jr.load(examples.FOLDER / "repair.sm")
        jr.estimate(model, 'P=? [ F<=10 "down" ]', method="simulate", gradient=True, seed=0)
    assert steps and not re.search(r"stablehlo\.(while|case|if)\b", steps[0])


def test_estimates_lower_in_float64(kernels):
    jr.estimate(**ROUTES["a timed gradient"](), method="simulate", seed=0)
    assert kernels
    assert all(has_float64(module) for _, module in kernels)


def test_one_python_model_serves_both_precisions(kernels):
    rates, shifts = np.array([0.1, 0.7]), np.array([[1], [-1]])
    model = jr.EventModel(lambda x, params: (x + shifts, params * rates), [1], 1.0)
    query, options = jr.Reach([4], avoid=[0]), {"proposal": model, "distance": lambda x: 4 - x[0]}
    fingerprints = set()
    for name in ("float64", "float32", "float64"):
        kernels.clear()
        fingerprints.add(jr.estimate(model, query, precision=name, **options).fingerprint)
        assert {has_float64(module) for _, module in kernels} == {name == "float64"}
    assert len(fingerprints) == 1


DRIVERS = {
    "itdis": lambda: jr.estimate(walk(), OVERFLOW, method="itdis"),
    "lstd": lambda: values.fit_lstd(QUEUE, jr.DiscountedReward("full", 0.9), lambda x: x),
    "shadow": lambda: values.fit_shadow(QUEUE, jr.LongRun("full"), lambda x: x, home=[0]),
    "variance": lambda: values.asymptotic_variance(QUEUE, jr.LongRun("full"), home=[0]),
    "policy gradient": lambda: control.reward_gradient(control.RewardProcess(QUEUE, "full")),
    "twisted horizon": lambda: control.HorizonCost(QUEUE, "full", 1.0).estimate(rounds=0),
    "rollouts": lambda: control.FirstPolicyIteration(
        LINK, control.admit_all, horizon=3.0, paths=64
    ).compare(duration=9.0, warm_up=1.0),
}


@pytest.mark.parametrize("driver", DRIVERS)
def test_the_drivers_of_values_and_control_spread_kernels_that_lower(driver, kernels):
    with suppress(spread.OutOfTime):
        DRIVERS[driver]()
    assert kernels


def test_td_lowers(monkeypatch):
    def lower(function):
        def run(*arguments):
            assert "stablehlo.while" in lowered(function, *arguments)
            raise spread.OutOfTime

        return run

    monkeypatch.setattr(gradient_td, "compiled", lower)
    with pytest.raises(spread.OutOfTime):
        values.fit_td(QUEUE, jr.LongRun("full"), lambda theta, x: theta * x[0], 0.0, gain=0.1)


def test_the_pure_kernels_of_control_lower_in_float32():
    key, process = jax.random.key(0), control.RewardProcess(QUEUE, "full")
    init, step = control.learner(process, optax.adam(0.1), reset="empty", lanes=8)
    slope = jax.grad(control.objective(QUEUE, FULL, paths=64))
    assert not has_float64(lowered(step, key, init(process.params, 0.0)))
    assert not has_float64(lowered(slope, {"service": 2.0}, key))


def test_a_thousand_devices_exchange_only_summaries(monkeypatch):
    def lower(kernel, args, key, batches, blank, every_call=False):
        mesh = AbstractMesh((1000,), ("batches",), axis_types=(AxisType.Auto,))
        stacked = jax.tree.map(lambda a: jax.ShapeDtypeStruct((1000, *a.shape), a.dtype), blank)
        orders = np.zeros((1000, 3), np.int32)
        modules.append(lowered(spread._for_mesh(kernel, mesh), args, key, orders, stacked))
        raise spread.OutOfTime

    modules = []
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(spread, "_in_threads", lower)
    monkeypatch.setattr(spread, "_on_mesh", lower)
    jr.estimate(walk(), OVERFLOW, method="naive")
    gathered = re.findall(r'all_gather".*-> tensor<1000x((?:\d+x)*)[a-z]+(\d+)>', modules[0])
    sizes = [np.prod([*map(int, shape.split("x")[:-1]), -(-int(b) // 8)]) for shape, b in gathered]
    assert sum(sizes) == 2 * 1105  # for each of two platforms, the figure in the docs
    assert not re.search("all_reduce|all_to_all|collective_permute", modules[0])


def test_lanes_suit_the_back_end_and_fit_its_memory(monkeypatch):
    on_a_cpu = backend.lane_count(1)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(backend, "device_memory", lambda: 2**34)
    assert backend.lane_count(1) >= 16 * on_a_cpu
    assert 1 <= backend.lane_count(10**6) * 10**6 * 1024 <= 2**34


def test_float32_is_right_far_below_its_own_range():
    queue = jr.families.mm1(arrival=1.0, service=4.0, buffer=200, start=1)
    result = jr.estimate(queue, FULL, precision="float32", seed=0)
    assert (result.status, result.method) == ("ok", "simulate")
    assert is_right(result, 3 / (4.0**200 - 1))


def test_step_counts_do_not_overflow():
    count, longest = 2**12, 10**9
    zeros, none = jnp.zeros(count), jnp.zeros(count, jnp.int32)
    steps = step_limbs(none + longest)
    outcomes = Outcome(zeros, zeros[:, None] + 1, steps, none, none, zeros, Fault(none, None))
    tally = tally_of(jax.jit(summarise)(outcomes, none == 0), count, 1)
    for _ in range(30):
        tally = tally.merged(tally)
    assert (tally.paths, tally.steps) == (2**42, 2**42 * longest)


def test_the_callers_settings_reach_the_worker_threads():
    def kernel(args, key):
        seen.append((jax.default_matmul_precision.value, jax.numpy_rank_promotion.value))
        return jnp.zeros(())

    seen = []
    with jax.default_matmul_precision("float32"), jax.numpy_rank_promotion("raise"):
        spread.map_batches(kernel, None, jax.random.key(0), 1)
    assert seen == [("float32", "raise")]


def test_an_option_that_this_xla_lacks_is_left_out():
    known = "xla_cpu_enable_fast_math", False
    assert backend.known_options(("xla_no_such_option", True), known) == dict([known])
