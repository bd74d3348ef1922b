"""Putting a syntax error in words, and naming the features that are not supported."""

import re
from typing import Any

from lark import Lark
from lark.lexer import PatternStr

from jaxrare.formats.language.operators import COMPARISONS

FUNCTIONS = ("min", "max", "floor", "ceil", "round", "pow", "mod", "log")

_UNSUPPORTED = {
    "model": {
        r"\b(mdp|nondeterministic|ctmdp)\b(?!\s*[:'=])": "Markov decision processes (MDPs)",
        r"\b(pta|popta)\b(?!\s*[:'=])|:\s*clock\b|\bendinvariant\b": "timed automata (PTAs)",
        r"\bpomdp\b|\bendobservables\b": "partially observable models (POMDPs)",
        r"\b(smg|csg|tsg|tptg)\b(?!\s*[:'=])|\bendplayer\b": "stochastic games",
        r"^[ \t]*ma[ \t]*$": "Markov automata",
        r"^[ \t]*lts[ \t]*$": "labelled transition systems (LTSs)",
        r"\b(idtmc|imdp)\b|->\s*\[": "interval probabilities",
        r":\s*double\b": "real-valued variables",
        r'\bsystem\s*"': "named systems",
    },
    "property": {
        r"\bmulti\s*\(": "multi-objective properties",
        r"\|\|": "conditional probabilities",
        r"<<|\[\[": "strategy operators",
        r"\bHOA\s*:": "automata as path formulas",
        r"\}\s*/\s*\{": "ratios of rewards",
        r"\bquantile\s*\(": "quantiles",
    },
}
_AFTER_AN_OPERAND = {"PLUS", "MINUS"}
_DESCRIPTIONS = {
    "NAME": "a name",
    "STRING": "a name in quotation marks",
    "PRIMED": "a variable with a prime, such as x'",
}


def unknown_function(name: str) -> str:
    return f"unknown function {str(name)!r}; there are {', '.join(FUNCTIONS)}"


def explain(parser: Lark, text: str, start: str, error: Any) -> tuple[int, str]:
    """The position and cause of lark's `error`: an unsupported feature, or what was expected."""
    for pattern, feature in _UNSUPPORTED.get(start, {}).items():
        if found := re.search(pattern, text, re.MULTILINE):
            scope = "; jaxrare reads dtmc and ctmc models" if start == "model" else ""
            return found.end() - len(found[0].lstrip()), f"{feature} are not supported{scope}"
    ended = getattr(getattr(error, "token", None), "type", None) == "$END"
    position = len(text.rstrip()) if ended else error.pos_in_stream
    before = text[:position].rstrip()
    called = re.search(r"[A-Za-z_]\w*\Z", before[-100:])
    accepted = error.interactive_parser.accepts()
    if called and text.startswith("(", position) and "LPAR" not in accepted:
        return len(before) - len(called[0]), unknown_function(called[0])
    word = re.compile(r"\w{1,40}|.", re.DOTALL).match(text, position)
    met = "end of the text" if ended or not word else repr(word[0])
    if "SEMICOLON" in accepted and "\n" in text[len(before) : position]:
        return len(before), f"expected ';' before {met}"
    return position, f"unexpected {met}; expected {_in_words(parser, accepted)}"


def _in_words(parser: Lark, terminals: set[str]) -> str:
    """Some terminals, with the many that begin or continue an expression summed up."""
    words = set()
    for name in terminals - {"$END", "U", "W", "RELEASE", "LBRACE", "CUMULATIVE", "INSTANT"}:
        pattern = parser.get_terminal(name).pattern
        if isinstance(pattern, PatternStr):
            words.add(f"'{pattern.value}'")
        elif name in _DESCRIPTIONS:
            words.add(_DESCRIPTIONS[name])
    summary = []
    if "NUMBER" in terminals:
        words -= {"'('", "'!'", "'-'", "'true'", "'false'", "'func'", *_DESCRIPTIONS.values()}
        summary.append("an expression")
    if terminals >= _AFTER_AN_OPERAND:
        words -= {f"'{op}'" for op in (*COMPARISONS, *"+-*/^&|?", "=>", "<=>")}
        summary.append("an operator")
    *others, final = [*sorted(words), *summary] or ["nothing more"]
    return f"{', '.join(others)} or {final}" if others else final
