"""What the readers of chains share: limits, and telling rates from probabilities."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from jaxrare.errors import InputError
from jaxrare.models import matrices
from jaxrare.models.chain import Chain
from jaxrare.models.event import ROW_TOLERANCE

MAX_TABLE_BYTES = 512 * 2**20
MAX_STATES = 20_000_000

NUMBER = r"[-+]?+(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?+[0-9]++)?+"
FRACTION = r"-?+[0-9]{1,4000}+/0*+[0-9]{1,4000}+"
_LONG_EXPONENT = re.compile(r"-(?<=[eE]-)[0-9]{3}")
SAY_WHICH = "pass rates=True (--rates) or rates=False (--probabilities)"


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Put the file's name in front of any complaint."""
    try:
        yield
    except InputError as error:
        joint = ", " if str(error).startswith("line ") else ": "
        raise type(error)(f"{path}{joint}{error}") from error


def lines_of(text: str) -> io.TextIOWrapper:
    """The lines of a text, without a string for each of them in memory at once."""
    return io.TextIOWrapper(io.BytesIO(text.encode()), encoding="utf-8", newline="\n")


def quoted(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")


def check_lines(text: str, offset: int, pattern: str, expected: str) -> None:
    """Refuse the first line from `offset` on that is neither blank nor a match for `pattern`."""

    def refuse(position: int, cause: str) -> InputError:
        line = text[text.rfind("\n", 0, position) + 1 :].partition("\n")[0]
        number = text.count("\n", 0, position) + 1
        return InputError(f"line {number}: {cause} {quoted(line)}")

    wrong = re.compile(rf"^(?![ \t]*+(?:{pattern})?[ \t]*+$)", re.MULTILINE).search(text, offset)
    if wrong:
        raise refuse(wrong.start(), f"expected {expected}; found")
    if _LONG_EXPONENT.search(text, offset):
        for found in re.compile(NUMBER).finditer(text, offset):
            if underflows(found[0]):
                raise refuse(found.start(), "a number is too small for double precision in")


def underflows(text: str) -> bool:
    """Whether a text is a number other than zero that would be read as zero."""
    return bool(re.fullmatch(NUMBER, text) and not float(text) and re.match("[^eE]*[1-9]", text))


def without_fractions(text: str) -> str:
    """With each fraction, such as 3/4, written as the nearest float."""

    def nearest(found: re.Match[str]) -> str:
        above, below = map(int, found[0].split("/"))
        if above and not -1020 < above.bit_length() - below.bit_length() < 1020:
            raise InputError(f"{quoted(found[0])} is beyond the range of double precision")
        return repr(above / below)

    return re.sub(rf"(?<![\w.]){FRACTION}", nearest, text) if "/" in text else text


def is_continuous(kind: str) -> bool:
    if kind not in ("DTMC", "CTMC"):
        raise InputError(
            f"this is a model of type {quoted(kind)}; only DTMCs and CTMCs are supported"
        )
    return kind == "CTMC"


def check_states(count: int) -> None:
    if count > MAX_STATES:
        raise InputError(f"there are {count:,} states, which is past the limit of {MAX_STATES:,}")


def agreed(declared: bool | None, rates: bool | None) -> bool | None:
    """Whether the numbers are rates, by the word of the file and of the user."""
    if None not in (declared, rates) and declared != rates:
        kinds = ["probabilities", "rates"]
        raise InputError(
            f"the file says that it holds {kinds[not rates]}, not {kinds[not declared]}"
        )
    return rates if declared is None else declared


def make_chain(
    numbers: Any, start: Any, rates: bool | None, listed: np.ndarray | None = None, **options: Any
) -> Chain:
    """A chain of a file's matrix. Unless `rates` says, it must be stochastic or a generator.

    Given the `listed` sources of the file's transitions, every other state is absorbing.
    """
    matrix = matrices.without_rounding(matrices.square_matrix(numbers, "the file's matrix"))
    continuous = bool(np.any(matrix.diagonal() < 0)) if rates is None else rates
    if listed is not None and not continuous:
        unlisted = np.bincount(listed, minlength=matrix.shape[0]) == 0
        matrix = matrix + sparse.diags_array(unlisted, dtype=float)
    try:
        return Chain(matrix, 0 if start is None else start, continuous=continuous, **options)
    except InputError as error:
        unsaid = rates is None and np.all(matrix.data > 0) and not continuous
        if not continuous and np.allclose(matrix.sum(axis=1).max(), 100):
            raise InputError(f"{error}. If these are per cent, put % in the header") from error
        if unsaid and np.any(np.abs(matrix.sum(axis=1) - 1) > ROW_TOLERANCE):
            raise InputError(f"{error}. If these are rates, pass rates=True (--rates)") from error
        raise
