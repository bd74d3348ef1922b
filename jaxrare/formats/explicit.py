"""PRISM's and Storm's explicit files: transitions (.tra), and labels and rewards beside them."""

import re
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from scipy import sparse

from jaxrare.errors import InputError
from jaxrare.formats import tabular
from jaxrare.formats.text import read_text
from jaxrare.models.chain import Chain
from jaxrare.models.queries import Rewards

T = TypeVar("T")

_INDEX = r"[0-9]{1,18}+"
_COMMENT = r"#.*+"


def _first_line(text: str) -> re.Match[str]:
    """Group 1 is the comments above the first line of data, and group 2 is that line."""
    found = re.match(rf"((?:\s++|{_COMMENT})*+)(.*+)\n?", text)
    assert found
    return found


def _check_indices(indices: np.ndarray, size: int) -> None:
    if indices.max(initial=0) >= size:
        raise InputError(f"there is no state {int(indices.max())}; they run from 0 to {size - 1}")


def _table(text: str, offset: int, indices: int) -> np.ndarray:
    """Lines of `indices` states and a number, from `offset` on."""
    number = rf"(?:{tabular.FRACTION}|{tabular.NUMBER})"
    entry = rf"(?:{_INDEX}[ \t]++){{{indices}}}{number}(?:[ \t]++[A-Za-z_]\w*+)?"
    expected = ("a state" if indices == 1 else "two states") + " and a number"
    tabular.check_lines(text, offset, f"{entry}|{_COMMENT}", expected)
    body = tabular.without_fractions(text[offset:])
    if not _first_line(body)[2]:
        return np.zeros((0, indices + 1))
    return np.loadtxt(tabular.lines_of(body), usecols=range(indices + 1), ndmin=2)


def _sparse(table: np.ndarray, states: int) -> sparse.coo_array:
    tabular.check_states(states)
    _check_indices(table[:, :-1], states)
    places = table[:, :-1].T.astype(np.int32)
    return sparse.coo_array((table[:, -1], places), (states,) * len(places))


def _entries(text: str, indices: int, size: int | None = None) -> sparse.coo_array:
    """PRISM's form: a line that counts states and entries, then the entries."""
    head = _first_line(text)
    counts = head[2].split()
    if not re.fullmatch(rf"{_INDEX}(\s+{_INDEX})+\s*", head[2]):
        raise InputError(
            f"expected the numbers of states and entries; found {tabular.quoted(head[2])}"
        )
    if len(counts) > 2:
        raise InputError("this is an MDP, with choices; only DTMCs and CTMCs are supported")
    states, promised = map(int, counts)
    tabular.check_states(states)
    if size not in (None, states):
        raise InputError(f"it is for {states} states, but the chain has {size}")
    table = _table(text, head.end(), indices)
    if len(table) != promised:
        raise InputError(f"the first line promises {promised} entries, but there are {len(table)}")
    return _sparse(table, states)


def _storm_labels(text: str, size: int) -> dict[str, np.ndarray]:
    head = re.match(r"\s*+#DECLARATION\s([^#]*+)#END[ \t]*+\n?", text)
    if not head:
        raise InputError("expected the labels' names between #DECLARATION and #END")
    tabular.check_lines(text, head.end(), rf"{_INDEX}(?:[ \t]++\S++)*+", "a state and its labels")
    members: dict[str, list[int]] = {name: [] for name in head[1].split()}
    for state, *names in filter(None, map(str.split, text[head.end() :].split("\n"))):
        for name in names:
            if name not in members:
                raise InputError(f"state {state} has the label {name!r}, which is not declared")
            members[name].append(int(state))
    return masks_of(members, size)


def masks_of(members: Mapping[str, list[int]], size: int) -> dict[str, np.ndarray]:
    if len(members) * size > 2**30:
        raise InputError(f"{len(members):,} labels on {size:,} states are too many to hold")
    labels = {}
    for name, states in members.items():
        indices = np.array(states, np.int64)
        _check_indices(indices, size)
        labels[name] = np.bincount(indices, minlength=size) > 0
    return labels


def _labels(text: str, size: int) -> dict[str, np.ndarray]:
    if text.lstrip().startswith("#DECLARATION"):
        return _storm_labels(text, size)
    head = _first_line(text)
    declaration = rf'({_INDEX})="([^"]*+)"'
    if not re.fullmatch(rf"(?:{declaration}\s*+)++", head[2]):
        raise InputError(f'expected labels such as 0="init"; found {tabular.quoted(head[2])}')
    names = {int(number): name for number, name in re.findall(declaration, head[2])}
    entry = rf"({_INDEX})[ \t]*+:((?:[ \t]*+{_INDEX})*+)"
    tabular.check_lines(text, head.end(), f"{entry}|{_COMMENT}", "a state, ':' and label numbers")
    members: dict[int, list[int]] = {number: [] for number in names}
    for state, numbers in re.compile(rf"^[ \t]*+{entry}", re.MULTILINE).findall(text, head.end()):
        for number in map(int, numbers.split()):
            if number not in members:
                raise InputError(f"state {state} has the label {number}, which is not declared")
            members[number].append(int(state))
    return masks_of({name: members[number] for number, name in names.items()}, size)


def _variables(text: str, size: int) -> dict[str, np.ndarray]:
    head = _first_line(text)
    if not re.fullmatch(r"\([\w, ]++\)\s*+", head[2]):
        raise InputError(f"expected variables such as (x,y); found {tabular.quoted(head[2])}")
    names = re.findall(r"\w+", head[2])
    value = r" *+(?:-?[0-9]{1,9}+|true|false) *+"
    entry = rf"{_INDEX} *+: *+\({value}(?:,{value}){{{max(len(names) - 1, 0)}}}\)"
    tabular.check_lines(text, head.end(), f"{entry}|{_COMMENT}", f"a state and {len(names)} values")
    body = re.sub(_COMMENT, "", text[head.end() :]).translate(str.maketrans(":(,)", "    "))
    first = _first_line(body)[2].split()
    if not first:
        raise InputError("no states are listed")
    numbers = tabular.lines_of(body.replace("true", "1").replace("false", "0"))
    table = np.loadtxt(numbers, np.int64, ndmin=2)
    if not np.array_equal(table[:, 0], np.arange(size)):
        raise InputError(f"it must list the states from 0 to {size - 1}, in order")
    return {
        name: column.astype(bool if sample.isalpha() else np.int32)
        for name, sample, column in zip(names, first[1:], table.T[1:], strict=False)
    }


def _reward_files(path: Path) -> Iterator[tuple[str, str, Path]]:
    """The name, part and path of each: m.srew, PRISM's m2.trew, and Storm's m.time.state.rew."""
    pattern = re.compile(
        rf"{re.escape(path.stem)}(\d*|[._][^.]+)\.((?i:[st]rew|(?:state|trans)\.rew))"
    )
    found = [(pattern.fullmatch(other.name), other) for other in path.parent.iterdir()]
    listed = [(match[1], match[2].lower(), other) for match, other in found if match]
    for tag, kind, other in sorted(listed, key=lambda each: (len(each[0]), each)):
        if not (tag and path.with_stem(path.stem + tag).exists()):
            yield tag.lstrip("._") or "reward", "state" if kind[0] == "s" else "move", other


def _rewards(path: Path, size: int, counted: bool) -> dict[str, Rewards]:
    parts: dict[str, dict[str, Any]] = {}
    for name, part, other in _reward_files(path):
        text, indices = read_text(other, tabular.MAX_TABLE_BYTES), 1 + (part == "move")
        named = re.search(r'Reward structure:? "([^"]+)"', _first_line(text)[1])
        own = parts.setdefault(named[1] if named else name, {})
        with tabular.naming(other):
            if part in own:
                raise InputError("another file beside it holds the same rewards")
            found = (
                _entries(text, indices, size)
                if counted
                else _sparse(_table(text, 0, indices), size)
            )
        own[part] = found if part == "move" else found.toarray()
    return {name: Rewards(**part) for name, part in parts.items()}


def _beside(path: Path, extension: str, read: Callable[..., T], *arguments: int) -> T | None:
    """Read the file of the same name and another extension, if there is one."""
    for other in map(path.with_suffix, (extension, extension.upper())):
        if other.exists():
            text = read_text(other, tabular.MAX_TABLE_BYTES)
            with tabular.naming(other):
                return read(text, *arguments)
    return None


def labelled_chain(
    matrix: sparse.coo_array,
    start: Any,
    rates: bool | None,
    variables: dict[str, np.ndarray] | None,
    **parts: Any,
) -> Chain:
    """The start is uniform on the states labelled "init". The chain answers PRISM properties."""
    from jaxrare.formats.prism import chain_properties

    initial = parts["labels"].get("init", False)
    start = initial / initial.sum() if start is None and np.any(initial) else start
    chain = tabular.make_chain(matrix, start, rates, matrix.row, **parts)
    variables = {"x": np.arange(chain.size)} if variables is None else variables
    chain.parse_property = chain_properties(chain, variables)
    return chain


def read_explicit(path: Path, start: Any, rates: bool | None) -> Chain:
    text = read_text(path, tabular.MAX_TABLE_BYTES)
    head = _first_line(text)
    storm = head[2].strip().upper() if head[2].strip().isalpha() else None
    with tabular.naming(path):
        if storm is None:
            matrix, kind = _entries(text, 2), re.search(r"Transitions \((CTMC|DTMC)\)", head[1])
            declared = kind[1] == "CTMC" if kind else None
        else:
            declared, table = tabular.is_continuous(storm), _table(text, head.end(), 2)
            matrix = _sparse(table, int(table[:, :2].max(initial=0)) + 1)
        rates = tabular.agreed(declared, rates)
    size = matrix.shape[0]
    labels, variables = (
        _beside(path, ".lab", _labels, size),
        _beside(path, ".sta", _variables, size),
    )
    rewards = _rewards(path, size, storm is None)
    with tabular.naming(path):
        return labelled_chain(matrix, start, rates, variables, labels=labels or {}, rewards=rewards)
