"""The host's threads: how work is shared among the cores."""

import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from contextvars import copy_context
from typing import Any, TypeVar

from threadpoolctl import threadpool_limits

from jaxrare.kernels import SETTINGS

T = TypeVar("T")
WORKER = "jaxrare worker"

_lock, _limits, _users = threading.Lock(), ExitStack(), 0


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep the host's linear algebra to one thread while guides are made.

    Their matrices are too small to gain from more. And after each call, the idle threads of a BLAS
    spin for a while, on the cores that the kernels need. The limit is the whole process's, so of
    several threads, the last to leave lifts it.
    """
    global _users
    with _lock:
        if not _users:
            _limits.enter_context(threadpool_limits(1, "blas"))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limits.close()


def core_count() -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return cores or 1


def portable(function: Callable[..., T]) -> Callable[..., T]:
    """The function, with this thread's limits and JAX settings on whichever thread calls it."""
    context, settings = copy_context(), [(each, each.value) for each in SETTINGS]

    def call(*arguments: Any) -> T:
        with ExitStack() as stack:
            for setting, value in settings:
                if setting.value != value:
                    stack.enter_context(setting(value))
            return context.copy().run(function, *arguments)

    return call


def on_all_cores(function: Callable[[Any], T], items: Iterable[Any]) -> list[T]:
    """`map`, for a function that spends its time in NumPy."""
    with ThreadPoolExecutor(min(core_count(), 8), WORKER) as pool:
        return list(pool.map(function, items))


def is_busy() -> bool:
    """Whether work that was abandoned still runs. Python's exit would wait for it."""
    return any(thread.name.startswith(WORKER) for thread in threading.enumerate())
