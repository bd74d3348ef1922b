"""Spreading batches over cores, devices and hosts.

Batch `b` draws from `fold_in(key, b)` and results come back in order, so the answer does not
depend on the spread. Several devices run one batch each under `shard_map` and exchange only the
batches' results. A single CPU device is called from one thread a core, which needs no global
setting. Several hosts are one mesh, and a wish to stop travels with the results, so that all of
them stop after the same batch.
"""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxrare.backend import Use, compiled, on_cpu
from jaxrare.engine.hosts import exchanging
from jaxrare.resources import OutOfTime, Resources, current_resources
from jaxrare.threads import WORKER, core_count, portable

Resumable: TypeAlias = Callable[[Any, Array, Array, Any], tuple[Any, Array, Any]]
"""`(args, key, size, state) -> (state, done, result)`: a bounded piece of one batch's work."""

_AXIS = "batches"
_GRACE = 0.5
_LATE, _INTERRUPTED = 1, 2


def _run_batch(
    kernel: Resumable, args: Any, key: Array, batch: Array, size: Array, state: Any
) -> Any:
    return kernel(args, jax.random.fold_in(key, batch), size, state)


def _run_wave(kernel: Resumable, mesh: Mesh, *arguments: Any) -> Any:
    """A batch on each device of the mesh."""

    def run(args: Any, key: Array, orders: Array, state: Any) -> Any:
        batch, size, stop = orders[0]
        state = jax.tree.map(lambda leaf: leaf[0], state)
        state, done, result = _run_batch(kernel, args, key, batch, size, state)
        gathered = jax.lax.all_gather((done, stop, result), _AXIS)
        return jax.tree.map(lambda leaf: leaf[None], state), gathered

    shared, split = PartitionSpec(), PartitionSpec(_AXIS)
    # Kernels know nothing of the mesh and use no collective, so there is no psum to forget.
    return jax.shard_map(
        run,
        mesh=mesh,
        in_specs=(shared, shared, split, split),
        out_specs=(split, shared),
        check_vma=False,
    )(*arguments)


def _for_one_device(kernel: Resumable) -> Any:
    return partial(compiled(_run_batch, getattr(kernel, "use", Use.LONG), 0), kernel)


def _for_mesh(kernel: Resumable, mesh: Mesh) -> Any:
    return partial(compiled(_run_wave, getattr(kernel, "use", Use.LONG), 0, 1), kernel, mesh)


def _in_threads(
    kernel: Resumable,
    args: Any,
    key: Array,
    batches: Sequence[tuple[int, int]],
    blank: Any,
    every_call: bool = False,
) -> Iterator[Any]:
    limits = current_resources.get()
    run, cancelled = _for_one_device(kernel), threading.Event()
    args, blank = jax.device_put((args, blank))

    @portable
    def work(args: Any, batch: int, size: int) -> Any:
        state, done, results = blank, False, []
        while not done:
            if cancelled.is_set() or time.monotonic() > limits.deadline:
                raise OutOfTime
            state, done, result = run(args, key, np.int32(batch), np.int32(size), state)
            results += [jax.device_get(result)] if every_call else []
        return results if every_call else jax.device_get(result)

    workers = core_count() if on_cpu() and limits.devices is None else 1
    pending: deque[Future[Any]] = deque()
    pool = ThreadPoolExecutor(workers, WORKER)

    def awaited() -> Any:
        left = limits.deadline + _GRACE - time.monotonic()
        if not wait([pending[0]], max(left, 0) if left < 1e6 else None).done:
            raise OutOfTime
        return pending.popleft().result()

    try:
        for place, (batch, size) in enumerate(batches):
            own = args[place] if isinstance(args, list) else args
            pending.append(pool.submit(work, own, batch, size))
            if len(pending) > 2 * workers:
                yield awaited()
        while pending:
            yield awaited()
    finally:
        cancelled.set()
        # A compilation cannot be stopped, so past the deadline it is left to end by itself.
        pool.shutdown(wait=time.monotonic() < limits.deadline, cancel_futures=True)


def _devices() -> list[Any]:
    """The devices in use, host by host."""
    hosts: dict[int, list[Any]] = {}
    for device in jax.devices():
        hosts.setdefault(device.process_index, []).append(device)
    return [device for own in hosts.values() for device in own[: current_resources.get().devices]]


def split_lanes(lanes: Any) -> Any:
    """Under `jit`, share the leaves' first axis among this host's devices, as far as it divides.

    It is for lanes that update common parameters, and so cannot run as separate batches. Their
    sums become all-reduces, so the answer depends on the number of devices only by rounding.
    """
    devices, count = (
        jax.local_devices()[: current_resources.get().devices],
        len(jax.tree.leaves(lanes)[0]),
    )
    used = max(n for n in range(1, len(devices) + 1) if count % n == 0)
    if used == 1:
        return lanes
    sharding = NamedSharding(Mesh(np.array(devices[:used]), (_AXIS,)), PartitionSpec(_AXIS))
    return jax.lax.with_sharding_constraint(lanes, sharding)


def _placed(leaf: Any, mesh: Mesh, *axes: str) -> Any:
    """A value that every host holds whole, as an array on the mesh. Nothing is sent."""
    if isinstance(leaf, Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        data = _placed(jax.random.key_data(leaf), mesh)
        return jax.random.wrap_key_data(data, impl=jax.random.key_impl(leaf))
    host = np.asarray(leaf)
    if not axes and not host.ndim and jax.typeof(leaf).weak_type:
        return host.item()  # As an array it would promote the types around it.
    sharding = NamedSharding(mesh, PartitionSpec(*axes))
    return jax.make_array_from_callback(host.shape, sharding, lambda index: host[index])


def _on_mesh(
    kernel: Resumable, args: Any, key: Array, batches: Sequence[tuple[int, int]], blank: Any
) -> Iterator[Any]:
    limits, mesh = current_resources.get(), Mesh(np.array(_devices()), (_AXIS,))
    run = _for_mesh(kernel, mesh)
    args, key = jax.tree.map(lambda leaf: _placed(leaf, mesh), (args, key))
    blank = jax.tree.map(
        lambda leaf: _placed(np.broadcast_to(leaf, (mesh.size, *np.shape(leaf))), mesh, _AXIS),
        blank,
    )
    for first in range(0, len(batches), mesh.size):
        wave = batches[first : first + mesh.size]
        orders = np.zeros((mesh.size, 3), np.int32)
        orders[: len(wave), :2] = wave
        state, done = blank, np.zeros(1, bool)
        while not done.all():
            late = time.monotonic() > limits.deadline
            orders[:, 2] = _INTERRUPTED if any(limits.interrupts) else _LATE * late
            with exchanging():
                state, gathered = run(args, key, _placed(orders.copy(), mesh, _AXIS), state)
                done, stop, results = jax.device_get(jax.block_until_ready(gathered))
            if stop.any():
                raise KeyboardInterrupt if stop.max() == _INTERRUPTED else OutOfTime
        leaves, structure = jax.tree.flatten(results)
        for device in range(len(wave)):
            yield jax.tree.unflatten(structure, [leaf[device] for leaf in leaves])


def run_batches(
    kernel: Resumable, args: Any, key: Array, batches: Sequence[tuple[int, int]], blank: Any
) -> Iterator[Any]:
    """The NumPy results of the `(number, size)` batches, in order. Each starts from `blank`.

    If `args` is a list, each batch has its own, and a mesh runs one at a time.
    """
    if isinstance(args, list) and len(_devices()) > 1:
        pairs = zip(args, batches, strict=True)
        return (found for own, one in pairs for found in _on_mesh(kernel, own, key, [one], blank))
    return (_on_mesh if len(_devices()) > 1 else _in_threads)(kernel, args, key, batches, blank)


def traces_of(
    kernel: Resumable, args: Any, key: Array, batches: Sequence[tuple[int, int]], blank: Any
) -> list[list[Any]]:
    """The result of every call, for each of the batches. Each host runs them on one device."""
    limits = current_resources.get()
    # Several hosts must agree to stop, so they stop only between batches on their mesh.
    token = current_resources.set(limits if jax.process_count() == 1 else Resources())
    try:
        return list(_in_threads(kernel, args, key, batches, blank, True))
    finally:
        current_resources.reset(token)


@dataclass(frozen=True)
class CompiledFor:
    """A kernel, and how far it should be optimised when it is compiled."""

    kernel: Resumable
    use: Use

    def __call__(self, *arguments: Any) -> tuple[Any, Array, Any]:
        return self.kernel(*arguments)


@dataclass(frozen=True)
class _AtOnce:
    kernel: Callable[[Any, Array], Any]
    use: Use

    def __call__(self, args: Any, key: Array, size: Array, state: Any) -> tuple[Any, Array, Any]:
        return state, jnp.asarray(True), self.kernel(args, key)


def batches_of(
    kernel: Callable[[Any, Array], Any],
    args: Any,
    key: Array,
    numbers: Sequence[int],
    use: Use = Use.LONG,
) -> list[Any]:
    """`kernel(args, fold_in(key, b))` for each `b`, as NumPy. Equal kernels compile once."""
    return list(run_batches(_AtOnce(kernel, use), args, key, [(b, 1) for b in numbers], None))


def map_batches(
    kernel: Callable[[Any, Array], Any], args: Any, key: Array, batches: int, use: Use = Use.LONG
) -> list[Any]:
    return batches_of(kernel, args, key, range(batches), use)


def sum_batches(
    kernel: Callable[[Any, Array], Any], args: Any, key: Array, batches: int, use: Use = Use.LONG
) -> Any:
    """The sum of `map_batches`, taken on the host in 64 bits."""

    def add(*leaves: np.ndarray) -> Any:
        return np.sum(leaves, axis=0, dtype=float if leaves[0].dtype.kind == "f" else np.int64)

    return jax.tree.map(add, *map_batches(kernel, args, key, batches, use))


def joined_batches(
    kernel: Callable[..., Any],
    args: Any,
    key: Array,
    batches: int,
    axis: int = 0,
    use: Use = Use.LONG,
) -> Any:
    """`map_batches`, with the batches' arrays joined along an `axis`."""
    parts = map_batches(kernel, args, key, batches, use)
    return jax.tree.map(lambda *leaves: np.concatenate(leaves, axis), *parts)
