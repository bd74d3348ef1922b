"""The entry point: read the arguments, run a subcommand, and turn its end into an exit code.

Nothing here imports JAX, NumPy or SciPy, so that `--help` and mistyped flags answer at once.
"""

import gc
import io
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module

from jaxrare.cli.arguments import parse_arguments
from jaxrare.cli.terminal import BAD_INPUT, FAILED, OutputError, complain, guard_streams
from jaxrare.errors import HostError, InputError
from jaxrare.interrupts import interrupts_deferred, terminations_as_interrupts


@contextmanager
def _kept_for_good(own_process: bool) -> Iterator[None]:
    """Spare the collector from looking through what the imports make, during them and after."""
    if own_process:
        gc.disable()
    yield
    if own_process:
        gc.freeze()
        gc.set_threshold(50_000, 20, 100)  # A large model makes millions of objects that all stay.
        gc.enable()


def _run(argv: Sequence[str] | None) -> int:
    arguments = parse_arguments(argv)
    # An import that is broken off leaves its library unusable, so Ctrl-C waits for the imports.
    with interrupts_deferred() as interrupted, _kept_for_good(argv is None):
        command = import_module(f"jaxrare.cli.{arguments.command}")
    arguments.interrupted = bool(interrupted)
    code = command.run(arguments)
    threads = sys.modules.get("jaxrare.threads")
    if argv is None and threads is not None and threads.is_busy():
        os._exit(code)  # `show` and `complain` have flushed what they wrote.
    return code


def main(argv: Sequence[str] | None = None) -> int:
    if argv is None:
        guard_streams()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    signals: list[int] = []
    try:
        with terminations_as_interrupts() as signals:
            return _run(argv)
    except InputError as error:
        complain(f"error: {error}")
        return BAD_INPUT
    except OutputError as error:
        complain(f"error: {error}")
        return FAILED
    except KeyboardInterrupt:
        complain("interrupted")
        return 128 + (signals[-1] if signals else signal.SIGINT)
    except MemoryError:
        complain("error: there is not enough memory for this model")
        return FAILED
    except HostError as error:
        complain(f"error: {error}")
        os._exit(FAILED)  # An ordinary exit would wait for the process that has gone.
