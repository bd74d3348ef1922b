"""Several processes that run the same program, and what they must agree on.

Every process runs the whole driver on the same gathered results, so all take the same decisions.
Only what differs between them, such as clocks, drawn seeds, files and Ctrl-C, is exchanged.
"""

import ipaddress
import socket
from collections.abc import Iterator
from contextlib import contextmanager

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxrare.errors import HostError, InputError

_JOIN_SECONDS = 300
_SILENCE_SECONDS = 60


def _bind_address(coordinator: str, listens: bool) -> str | None:
    """The coordinator's own address if it is a number, so that no other interface is opened.

    A host's name may mean loopback on the host itself, so with a name JAX listens on them all.
    """
    host, _, port = str(coordinator).rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 2**16:
        raise InputError(f"the coordinator must be HOST:PORT; got {coordinator!r}")
    try:
        address = ipaddress.ip_address("127.0.0.1" if host == "localhost" else host.strip("[]"))
    except ValueError:
        return None
    if listens:
        # JAX's server would share a busy port with another run, or crash.
        family = socket.AF_INET if address.version == 4 else socket.AF_INET6
        try:
            socket.create_server((str(address), int(port)), family=family).close()
        except OSError as error:
            raise InputError(f"cannot listen on {coordinator}: {error.strerror}") from error
    return coordinator


def join_hosts(
    coordinator: str | None = None, processes: int | None = None, process_id: int | None = None
) -> None:
    """Make this process one of several that share the work. Call it before any other use of JAX.

    `coordinator` is the "host:port" at which process 0 listens, with no authentication. With no
    arguments, all three come from the launcher: SLURM, Open MPI or a TPU pod. Every process must
    then make the same calls, and each gets the same results. JAX's compilation cache is turned off.
    """
    options: dict = {}
    if coordinator is not None and processes is not None and process_id is not None:
        if not 0 <= process_id < processes:
            raise InputError(
                f"the process id must be at least 0 and below the number of processes, "
                f"{processes}; got {process_id}"
            )
        options = {
            "cluster_detection_method": "deactivate",
            "coordinator_bind_address": _bind_address(coordinator, process_id == 0),
        }
    elif (coordinator, processes, process_id) != (None, None, None):
        raise InputError(
            "give the coordinator, the number of processes and the process id together"
        )
    # Only process 0 writes that cache. On CPUs under JAX 0.12, a kernel that it loads and one that
    # another process compiles wait for each other for ever.
    jax.config.update("jax_enable_compilation_cache", False)
    try:
        jax.distributed.initialize(
            coordinator,
            processes,
            process_id,
            initialization_timeout=_JOIN_SECONDS,
            heartbeat_timeout_seconds=_SILENCE_SECONDS,
            shutdown_timeout_seconds=_SILENCE_SECONDS,
            **options,
        )
    except ValueError as error:
        raise InputError(
            f"no cluster's launcher was found ({error}); give the coordinator, the number of "
            "processes and the process id"
        ) from error
    except jax.errors.JaxRuntimeError as error:
        raise HostError(f"the processes could not all meet: {error}") from error


def is_first() -> bool:
    """Whether this is the process that prints and writes."""
    return jax.process_index() == 0


@contextmanager
def exchanging() -> Iterator[None]:
    """Around anything that waits for the other processes."""
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        # Depending on when a collective fails, JAX raises either of these.
        lost = any(word in str(error).lower() for word in ("gloo", "nccl", "connect", "socket"))
        if jax.process_count() == 1 or not lost:
            raise
        raise HostError(
            f"process {jax.process_index()} has lost another process, which may have died; "
            "start them all again, and a run with a checkpoint will resume "
            f"({str(error).splitlines()[0][:300]})"
        ) from error


def told(message: bytes) -> bytes:
    """The message of the first process that has one, on every process."""
    if jax.process_count() == 1:
        return message
    with exchanging():
        sizes = multihost_utils.process_allgather(np.uint32(len(message))).ravel()
        if not sizes.any():
            return b""
        source = int(np.flatnonzero(sizes)[0])
        size = int(sizes[source])
        words = np.frombuffer(message[:size].ljust(size + -size % 4), np.uint32)
        words = multihost_utils.broadcast_one_to_all(words, jax.process_index() == source)
    return np.asarray(words, np.uint32).tobytes()[:size]


@contextmanager
def together() -> Iterator[None]:
    """Bad input or Ctrl-C in this block, on any process, is raised on all at the block's end."""
    if jax.process_count() == 1:
        yield
        return
    failure, interrupt = "", "\x03"
    try:
        yield
    except InputError as error:
        failure = str(error) if is_first() else f"on process {jax.process_index()}, {error}"
    except KeyboardInterrupt:
        failure = interrupt
    if failure := told(failure.encode(errors="backslashreplace")).decode():
        raise KeyboardInterrupt if failure == interrupt else InputError(failure)
