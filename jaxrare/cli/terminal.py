"""Standard output and standard error."""

import os
import sys

from jaxrare.errors import printable


def show(text: str) -> None:
    """Print to standard output. A reader that has gone, as `head` does, is no error."""
    try:
        print(printable(text), flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def complain(text: str) -> None:
    print(f"jaxrare: {printable(text)}", file=sys.stderr, flush=True)


def exit_code(status: str) -> int:
    return 0 if status == "ok" else 3
