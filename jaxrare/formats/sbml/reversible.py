"""Splitting the net rate of a reversible reaction into its two directions."""

from collections.abc import Iterator, Set

from jaxrare.formats.language import expressions as ex
from jaxrare.formats.language.expressions import Expr, apply, literal


def _terms(value: Expr, sign: int = 1) -> Iterator[tuple[int, Expr]]:
    """A sum's terms, each with its sign. A negative factor counts as a sign."""
    pending = [(sign, value)]
    while pending:
        sign, value = pending.pop()
        if value.op in ("+", "-"):
            pending += [(sign, value.args[0]), (-sign if value.op == "-" else sign, value.args[1])]
        elif value.range != (0, 0):
            is_negative = _at_a_point(value, frozenset()) < 0 and value.op != "real"
            yield (-sign, apply("-", ex.ZERO, value)) if is_negative else (sign, value)


def _splits(law: Expr) -> Iterator[tuple[Expr, Expr]]:
    """Each way to read the law as a factor times a difference."""

    def factors(value: Expr) -> tuple[Expr, ...]:
        return value.args if value.op in ("*", "real") else value.args[:1] * (value.op == "/")

    for part in (each for each in ex.postorder([law], factors) if each.op in ("+", "-")):
        sides = [ex.total(t for sign, t in _terms(part) if sign == way) for way in (1, -1)]
        if all(side.range != (0, 0) for side in sides):
            yield ex.substitute(law, {part: sides[0]}), ex.substitute(law, {part: sides[1]})


def _at_a_point(value: Expr, absent: Set[Expr]) -> float:
    """The value where the `absent` species are zero, and the others are many and unlike."""
    leaves = (leaf for leaf in ex.walk([value]) if leaf.op in ("variable", "symbol"))
    counts = {
        leaf: literal(0 if leaf in absent else min(leaf.range[1], 101 + 6 * place), leaf.type)
        for place, leaf in enumerate(leaves)
    }
    return ex.bind(ex.substitute(value, counts)).value


def directions(law: Expr, reactants: Set[Expr], products: Set[Expr]) -> tuple[Expr, ...] | None:
    """The forward rate, and the backward one if the law is a net rate. `None` if that is unclear.

    Each direction must stop without what it uses up, and go on without what it makes.
    """
    used, made = reactants - products, products - reactants

    def suits(rate: Expr, needed: Set[Expr], spare: Set[Expr]) -> bool:
        return (not needed or not _at_a_point(rate, needed)) and _at_a_point(rate, spare) > 0

    splits = list(_splits(law))
    fitting = [s for s in splits if suits(s[0], used, made) and suits(s[1], made, used)]
    if len(fitting) == 1:
        return fitting[0]
    runs_back = _at_a_point(law, used) < 0
    return None if fitting or runs_back or (splits and made & set(ex.walk([law]))) else (law,)
