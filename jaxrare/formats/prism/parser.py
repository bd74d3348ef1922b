"""Parsing PRISM text into statements."""

import re
from collections.abc import Sequence
from contextvars import ContextVar
from functools import cache
from importlib import resources
from typing import Any

from lark import Lark, Token, Transformer, UnexpectedInput, v_args

from jaxrare.formats.language.expressions import Type
from jaxrare.formats.language.questions import Window
from jaxrare.formats.language.scope import MAX_NESTING, Definition
from jaxrare.formats.language.syntax import Node, Place, Source
from jaxrare.formats.prism import diagnosis, tree
from jaxrare.formats.prism.tree import Measure, Name, Path, ProcessTerm

_COMMENT = re.compile(r'("[^"\n]*")|//[^\n]*|/\*.*?(?:\*/|(\Z))', re.DOTALL)

_origin: ContextVar[Place] = ContextVar("where the text being parsed begins")


def without_comments(source: Source, first: int = 0, last: int | None = None) -> str:
    """Some of a source's text with its comments blanked, so that positions stay the same."""

    def blanked(found: re.Match[str]) -> str:
        if found[2] is not None:
            raise Place(source, first + found.start()).error("this comment is never closed")
        return found[1] or re.sub(r"[^\n]", " ", found[0])

    return _COMMENT.sub(blanked, source.text[first:last])


def _place(token: Token) -> Place:
    return _origin.get().plus(token.start_pos or 0)


def _name(token: Token) -> Name:
    return Name(token.rstrip("'").strip(), _place(token))


@v_args(inline=True)
class _Builder(Transformer):
    """One method for each rule of prism.lark."""

    def many(self, *items: Any) -> tuple[Any, ...]:
        return tuple(_name(item) if isinstance(item, Token) else item for item in items)

    model = pair = many

    def first(self, item: Any) -> Any:
        return item

    declaration = global_variable = system = filter_function = first

    def nothing(self) -> None:
        return None

    def number(self, token: Token) -> Node:
        whole = token.isdecimal() and len(token) < 19
        return Node("literal", (), _place(token), int(token) if whole else float(token))

    def truth(self, token: Token) -> Node:
        return Node("literal", (), _place(token), token == "true")

    def name(self, token: Token) -> Node:
        return Node("name", (), _place(token), str(token))

    def call(self, function: Token, *args: Node) -> Node:
        if function not in diagnosis.FUNCTIONS:
            raise _place(function).error(diagnosis.unknown_function(function))
        return Node(str(function), args, _place(function))

    def unary(self, op: Token, arg: Node) -> Node:
        return Node(str(op), (arg,), _place(op))

    def binary(self, left: Node, op: Token, right: Node) -> Node:
        return Node(str(op), (left, right), left.place)

    def raised(self, base: Node, exponent: Node) -> Node:
        return Node("pow", (base, exponent), base.place)

    def conditional(self, *args: Node) -> Node:
        return Node("?", args, args[0].place)

    def model_type(self, word: Token) -> tree.ModelType:
        return tree.ModelType(word in ("ctmc", "stochastic"), _place(word))

    def constant_type(self, *words: Token) -> Type:
        return "bool" if words[-1] == "bool" else "int" if words[-1] in ("const", "int") else "real"

    def constant(self, type: Type, name: Token, body: Node | None) -> Definition:
        return Definition("constant", str(name), _place(name), body, type)

    def formula(self, name: Token, body: Node) -> Definition:
        return Definition("formula", str(name), _place(name), body)

    def label(self, name: Token, body: Node) -> Definition:
        return Definition("label", str(name), _place(name), body, "bool")

    def initial(self, condition: Node) -> tree.Initial:
        return tree.Initial(condition)

    def bounded(self, low: Node, high: Node) -> tuple[Any, ...]:
        return False, low, high

    def boolean(self) -> tuple[Any, ...]:
        return True, None, None

    def unbounded(self) -> tuple[Any, ...]:
        return False, None, None

    def variable(self, name: Token, type: Any, initial: Node | None) -> tree.VariableText:
        boolean, low, high = type
        return tree.VariableText(_name(name), boolean, low, high, initial)

    def only_branch(self, update: Any) -> tuple[Any, ...]:
        return ((None, update),)

    def command(self, bracket: Token, action: Token | None, guard: Node, branches: Any) -> Any:
        return tree.CommandText(_place(bracket), action and str(action), guard, branches)

    def module(self, name: Token, *members: Any) -> tree.Module:
        variables = [member for member in members if isinstance(member, tree.VariableText)]
        commands = [member for member in members if isinstance(member, tree.CommandText)]
        return tree.Module(_name(name), variables, commands)

    def renamed(self, name: Token, original: Token, *renaming: Any) -> tree.Renamed:
        return tree.Renamed(_name(name), _name(original), renaming)

    def state_reward(self, guard: Node, value: Node) -> tree.RewardItem:
        return tree.RewardItem(False, None, guard, value)

    def move_reward(self, action: Token | None, guard: Node, value: Node) -> tree.RewardItem:
        return tree.RewardItem(True, _name(action) if action else None, guard, value)

    def rewards(self, word: Token, name: Token | None, *items: Any) -> tree.RewardsText:
        return tree.RewardsText(_place(word), name and name[1:-1], items)

    def component(self, name: Token) -> ProcessTerm:
        return ProcessTerm("module", (), _name(name))

    def parallel(self, *parts: ProcessTerm) -> ProcessTerm:
        return ProcessTerm("||", parts)

    def interleave(self, *parts: ProcessTerm) -> ProcessTerm:
        return ProcessTerm("|[]|", parts)

    def synchronise(
        self, left: ProcessTerm, actions: Sequence[Name], right: ProcessTerm
    ) -> ProcessTerm:
        return ProcessTerm("|[]|", (left, right), [action.text for action in actions])

    def hide(self, part: ProcessTerm, actions: Sequence[Name]) -> ProcessTerm:
        return ProcessTerm("relabel", (part,), {action.text: None for action in actions})

    def relabel(self, part: ProcessTerm, *pairs: tuple[Name, Name]) -> ProcessTerm:
        return ProcessTerm("relabel", (part,), {old.text: new.text for old, new in pairs})

    def property(self, *parts: Any) -> Measure:
        return parts[-1]

    def filter(self, function: Token, measure: Measure, states: Node | None) -> Measure:
        return measure._replace(filter=(str(function), states))

    def probability(self, word: Token, test: Any, path: Path) -> Measure:
        return Measure("P", _place(word), test and (test[0].text, test[1]), path)

    def steady(self, word: Token, test: Any, states: Node) -> Measure:
        return self.probability(word, test, Path("S", [states]))._replace(kind="S")

    def reward(self, word: Token, name: Node | None, test: Any, path: Path) -> Measure:
        return self.probability(word, test, path)._replace(kind="R", reward=name)

    def time(self, word: Token, test: Any, path: Path) -> Measure:
        return self.probability(word, test, path)._replace(kind="T")

    def eventually(self, window: Window | None, target: Node) -> Path:
        return Path("F", [target], window or Window())

    def always(self, window: Window | None, inside: Node) -> Path:
        return Path("G", [inside], window or Window())

    def next(self, target: Node) -> Path:
        return Path("X", [target])

    def until(self, before: Node, window: Window | None, target: Node) -> Path:
        return Path("U", [before, target], window or Window())

    def weak_until(self, before: Node, window: Window | None, target: Node) -> Path:
        return Path("W", [before, target], window or Window())

    def negated(self, _: Token, path: Path) -> Path:
        return path._replace(negated=not path.negated)

    def reward_until(self, target: Node) -> Path:
        return Path("F", [target])

    def reward_within(self, time: Node) -> Path:
        return Path("C", [time])

    def reward_at(self, time: Node) -> Path:
        return Path("I", [time])

    def reward_long_run(self) -> Path:
        return Path("S")

    def one_sided(self, relation: Token, time: Node) -> Window:
        if relation.startswith("<"):
            return Window(upper=time, upper_open=relation == "<")
        return Window(lower=time, lower_open=relation == ">")

    def instant(self, time: Node) -> Window:
        return Window(time, time)

    def between(self, lower: Node, upper: Node) -> Window:
        return Window(lower, upper)


@cache
def _lark() -> Lark:
    grammar = resources.files(__package__).joinpath("prism.lark").read_text(encoding="utf-8")
    starts = ["model", "declaration", "property"]
    return Lark(grammar, parser="lalr", start=starts, transformer=_Builder())


def parse(source: Source, start: str, span: tuple[int, int] | None = None) -> Any:
    """A "model", a "declaration" or a "property", from all of a source or a span of it."""
    first, last = span or (0, len(source.text))
    origin = Place(source, first)
    text = without_comments(source, first, last)
    depth = 0
    for bracket in re.finditer(r"[()]", text):
        depth += 1 if bracket[0] == "(" else -1
        if depth > MAX_NESTING:
            raise origin.plus(bracket.start()).error(
                f"this is nested more than {MAX_NESTING:,} deep"
            )
    token = _origin.set(origin)
    try:
        return _lark().parse(text, start=start)
    except UnexpectedInput as error:
        position, message = diagnosis.explain(_lark(), text, start, error)
        raise origin.plus(position).error(message) from None
    finally:
        _origin.reset(token)
