"""One HTML page that needs no network and runs no script. All that it is given is text."""

import base64
import html
from collections.abc import Mapping, Sequence
from typing import Any

from jaxrare.display import results
from jaxrare.display.findings import Finding, one_line
from jaxrare.errors import printable

_ROWS_SHOWN = 25
"""The rest of a table is folded away."""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: #fff; }
main { max-width: 58em; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere; }
h1 { font-size: 1.6em; }
h2 { font-size: 1.2em; margin-top: 1.8em; border-bottom: 1px solid #bbb; break-after: avoid; }
nav a { margin-right: 1em; color: #0072b2; display: inline-block; }
.wide { overflow-x: auto; margin: 0.6em 0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: 0.2em 1.1em 0.2em 0; text-align: left; vertical-align: top; }
th, td.figure { white-space: nowrap; }
td { min-width: 5em; }
thead th { border-bottom: 1px solid #888; }
tbody tr + tr td { border-top: 1px solid #eee; }
.bar { display: inline-block; width: 5em; height: 0.7em; margin-right: 0.6em; background: #eee; }
.bar span { display: block; height: 100%; background: #0072b2; print-color-adjust: exact; }
.warnings { background: #fff4e0; border-left: 4px solid #e69f00; padding: 0.6em 1em 0.6em 2em; }
small { color: #555; display: block; }
summary { cursor: pointer; color: #0072b2; }
img { max-width: 100%; width: 50em; }
pre { overflow-x: auto; }
"""


def _text(text: str) -> str:
    return html.escape(one_line(text))


def _sentence(text: str) -> str:
    return text[:1].upper() + text[1:] + "." * (not text.endswith("."))


def _table(heading: Sequence[str], rows: Sequence[str]) -> str:
    head = "".join(f"<th>{_text(cell)}</th>" for cell in heading)
    body = "".join(f"<tr>{row}</tr>\n" for row in rows)
    return f'<div class="wide"><table><thead><tr>{head}</tr></thead>\n{body}</table></div>'


class Page:
    def __init__(self, title: str) -> None:
        self._title, self._sections, self._parts = title, list[str](), list[str]()

    def section(self, title: str) -> None:
        self._sections.append(title)
        self._parts.append(f'<h2 id="part{len(self._sections)}">{_text(title)}</h2>')

    def result(self, question: str, result: Any) -> None:
        rows = [row for row in results.rows_of(result) if row[0] != "warning"]
        self.facts([("question", question), *rows])

    def curve(self, curve: Any) -> None:
        heading, *rows = results.table_of(curve.points, curve.flat)
        self.table(heading, rows)

    def facts(self, pairs: Sequence[tuple[str, str]]) -> None:
        rows = (f"<tr><th>{_text(name)}</th><td>{_text(text)}</td></tr>" for name, text in pairs)
        self._parts.append(f'<div class="wide"><table>{"".join(rows)}</table></div>')

    def warnings(self, texts: Sequence[str]) -> None:
        items = "".join(f"<li>{_text(text)}</li>" for text in texts)
        self._parts.append(f'<ul class="warnings">{items}</ul>' if texts else "<p>None.</p>")

    def lines(self, text: str) -> None:
        self._parts.append(f"<pre>{html.escape(printable(text))}</pre>")

    def picture(self, png: bytes, meaning: str) -> None:
        source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
        self._parts.append(f'<p><img alt="{_text(meaning)}" src="{source}"></p>')

    def _folded(self, heading: Sequence[str], rows: Sequence[str]) -> None:
        self._parts += [_table(heading, rows[:_ROWS_SHOWN])] * bool(rows)
        if rest := rows[_ROWS_SHOWN:]:
            summary = f"<summary>The next {len(rest):,}</summary>"
            self._parts.append(f"<details>{summary}{_table(heading, rest)}</details>")

    def table(self, heading: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
        self._folded(heading, ["".join(f"<td>{_text(cell)}</td>" for cell in row) for row in rows])

    def finding(self, found: Finding, descriptions: Mapping[str, str]) -> None:
        lines, heading, rows, shares = found.listing()
        lines += [f"its status is {found.status}"] * (found.status != "ok")
        self._parts += [f"<p>{_text(_sentence(line))}</p>" for line in lines]
        made = []
        for (first, *others, name), share in zip(rows, shares, strict=True):
            width = 100 * min(share, 1) if share > 0 else 0
            bar = f'<span class="bar"><span style="width:{width:.0f}%"></span></span>'
            cells = [bar + _text(first), *map(_text, others)]
            note = f"<small>{_text(descriptions[name])}</small>" if name in descriptions else ""
            figures = "".join(f'<td class="figure">{cell}</td>' for cell in cells)
            made.append(f"{figures}<td>{_text(name)}{note}</td>")
        self._folded(heading, made)

    def as_html(self) -> str:
        links = (f'<a href="#part{n}">{_text(t)}</a>' for n, t in enumerate(self._sections, 1))
        return "\n".join(
            [
                '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
                f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
                '<meta name="viewport" content="width=device-width, initial-scale=1">',
                f"<title>{_text(self._title)}</title><style>{_STYLE}</style></head>",
                f"<body><main><h1>{_text(self._title)}</h1><nav>{''.join(links)}</nav>",
                *self._parts,
                "</main></body></html>\n",
            ]
        )
