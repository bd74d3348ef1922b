"""`--delay ACTION=LAW`."""

import inspect
import re
from typing import Any

from jaxrare import laws
from jaxrare.cli.ranges import as_number
from jaxrare.errors import InputError, unknown_name

_LAWS = {name.lower(): getattr(laws, name) for name in laws.__all__ if name != "Law"}
_ITEM = re.compile(r"([^=]*)=\s*(\w+)\s*(?:\(([^()]*)\))?\s*")
_TRUTHS = {"true": True, "false": False}


def _law(name: str, arguments: str) -> laws.Law:
    if name.lower() not in _LAWS:
        raise unknown_name("law", name, _LAWS)
    kind, positions, named = _LAWS[name.lower()], [], dict[str, Any]()
    for item in arguments.split(",") if arguments.strip() else ():
        key, _, text = (part.strip() for part in item.rpartition("="))
        value = _TRUTHS.get(text.lower(), as_number(text))
        if key in named or (named and not key):
            raise InputError(f"{item.strip()!r} is given twice, or needs a name")
        named.update({key: value}) if key else positions.append(value)
    try:
        inspect.signature(kind).bind(*positions, **named)
    except TypeError:
        wanted = ", ".join(inspect.signature(kind).parameters)
        raise InputError(f"{name} takes {wanted}, of which resume may be left out") from None
    return kind(*positions, **named)


def given_delays(items: list[str]) -> dict[str, laws.Law]:
    """
    >>> given_delays(["repair=lognormal(cv=1.5)", "test=fixed"])
    {'repair': LogNormal(1.5), 'test': Fixed()}
    """
    found: dict[str, laws.Law] = {}
    for item in items:
        if not (parts := _ITEM.fullmatch(item)) or not (action := parts[1].strip()):
            raise InputError(
                f"--delay takes ACTION=LAW, as in 'wear=weibull(shape=2)'; got {item!r}"
            )
        try:
            law = _law(parts[2], parts[3] or "")
        except InputError as error:
            raise InputError(f"--delay {item}: {error}") from error
        if found.setdefault(action, law) != law:
            raise InputError(f"--delay gives {action!r} two laws")
    return found
