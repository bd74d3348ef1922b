"""All that suits one back end only: how kernels are compiled, and how wide they run."""

import math
from collections.abc import Callable
from enum import IntEnum
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxrare.kernels import Kernel

# Work is counted in array elements: a step of a table costs about one.
_CPU_LANE_ELEMENTS = 2**19
_LEAST_LANES = 128  # With fewer, launching each operation costs more than the cache saves.
_ACCELERATOR_FACTOR = 32
_BYTES_PER_LANE_ELEMENT = 1024
"""A generous bound: noise for a block, temporaries, and the store of finished paths."""

# Batches already keep every core busy, so splitting one operation among threads only adds waiting.
# A sum over a state's variables takes five times as long once it is rewritten as a tree.
_CPU_OPTIONS = {
    "xla_cpu_prefer_vector_width": 512,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner,tree_reduction_rewriter",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
}


class Use(IntEnum):
    """How long a kernel will run, beside the time that it takes to compile."""

    LONG = 0
    BRIEF = 1  # XLA's older code generator takes two thirds of the time, and its code is slower
    ONCE = 2  # with no optimisation it takes a sixth, and the code is several times slower


_OLDER = {"xla_cpu_use_fusion_emitters": False}
_OPTIONS_FOR: dict[Use, dict[str, Any]] = {
    Use.LONG: {},
    Use.BRIEF: _OLDER,
    Use.ONCE: _OLDER
    | {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1},
}


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def device_memory() -> float:
    """The bytes that one device has, if it says."""
    return (jax.local_devices()[0].memory_stats() or {}).get("bytes_limit", math.inf)


@cache
def known_options(*options: tuple[str, Any]) -> dict[str, Any]:
    """Those of XLA's private options that this version accepts."""
    try:
        jax.jit(lambda: None).lower().compile(dict(options))
    except jax.errors.JaxRuntimeError:
        known = (known_options(option) for option in options if len(options) > 1)
        return {name: value for each in known for name, value in each.items()}
    return dict(options)


def compiled(function: Callable[..., Any], use: Use | None = Use.LONG, *static: int) -> Kernel:
    """`jax.jit` for an outermost kernel, through the bounded cache of `kernels`.

    On a CPU it is tuned for one core, unless `use` is `None`. Rounding may differ with the `use`,
    so no clock may decide it.
    """
    if use is None or not on_cpu():
        return Kernel(function, (), static)
    options = known_options(*(_CPU_OPTIONS | _OPTIONS_FOR[use]).items())
    return Kernel(function, tuple(options.items()), static)


def kept_apart(never: Array, values: Any) -> Any:
    """On a CPU, a branch that is `never` taken keeps XLA from fusing the values into short loops.

    An accelerator would wait for the host at the branch.
    """
    branches = (partial(jax.tree.map, each) for each in (jnp.zeros_like, jnp.asarray))
    return jax.lax.cond(never, *branches, values) if on_cpu() else values


def width_factor() -> int:
    """How many times a CPU core's share of work the device should be given at once."""
    return 1 if on_cpu() else _ACCELERATOR_FACTOR


def lane_count(cost: int) -> int:
    """Enough lanes to hide a step's overhead, and few enough for the cache or the device."""
    wanted = width_factor() * 2 ** int(np.clip(np.log2(_CPU_LANE_ELEMENTS / (8 * cost)), 4, 11))
    wanted = max(wanted, min(_LEAST_LANES, 8 * _CPU_LANE_ELEMENTS // cost))
    room = device_memory() / (_BYTES_PER_LANE_ELEMENT * cost)
    return 2 ** int(np.log2(np.clip(room, 1, wanted)))


def pack_width(cost: int, lanes: int) -> int:
    """How many of a population's lanes to step at once. Idle lanes cost an accelerator little."""
    return min(lanes, max(32, lane_count(cost) // 16)) if on_cpu() else lanes
