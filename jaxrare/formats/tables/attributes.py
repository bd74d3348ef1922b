"""networkx's edge lists, in which each row ends in a dictionary of the edge's attributes."""

import re

from jaxrare.formats.tabular import NUMBER

_ROW = re.compile(r"^(.*?)([ \t,;|])\{('.*)\}[ \t]*$", re.MULTILINE)
_ENTRY = re.compile(rf"'([\w %()]+)': *(?:np\.\w+\()?({NUMBER})")


def with_columns(text: str) -> str:
    """The same list with a column for each number in its first row. Any other text is kept."""
    first = _ROW.search(text[: 2**16]) if "{'" in text[: 2**16] else None
    keys = [key for key, _ in _ENTRY.findall(first[3])] if first else []
    if not first or not keys:
        return text
    mark = first[2]

    def spread(row: re.Match[str]) -> str:
        numbers = dict(_ENTRY.findall(row[3]))
        return mark.join([row[1], *(numbers.get(key, "") for key in keys)])

    rows = _ROW.sub(spread, text)
    if keys == ["weight"]:
        return rows
    return mark.join(["from", "to", *(key.replace(" ", "_") for key in keys)]) + "\n" + rows
