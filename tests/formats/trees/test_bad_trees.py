"""What is not a fault tree, or not a Markov chain, is refused with its line and its cause."""

import contextlib
import random

import pytest

from jaxrare.errors import InputError
from jaxrare.examples import FOLDER
from jaxrare.formats.galileo import loops
from jaxrare.formats.galileo import tree as shapes


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("T lambda=1 cov=0.9;", "imperfect coverage is not supported"),
        ("T lambda=1 repl=3;", "replication is not supported"),
        ("T not A B;", "one child"),
        ("T adn A B;", "adn"),
        ("T lamda=1;", "lambda"),
        ("T and A Z;", "Z"),
        ("T and;", "too few children"),
        ("T;", "needs a gate's type"),
        ("T 2of3 A B;", "has 2 children"),
        ("T vot3 A B;", "has 2 children"),
        ("T wsp A A;", "a child twice"),
        ("T and U; U or T;", "cycle"),
        ("T and A B; F fdep A T;", "only basic events can depend"),
        ("T and A B; F pdep=1.5 A B;", "from 0 to 1"),
        ("T lambda=-1;", "zero or more"),
        ("T lambda=1e999;", "finite"),
        ("T lambda=1e-999;", "too small"),
        ("T lambda=0,5;", "decimal point"),
        ("T lambda=;", "needs a value"),
        ("T lambda=1 phases=1.5;", "whole number"),
        ("T lambda=1 phases=1001;", "from 1 to 1000"),
        ("T lambda=1 dorm=-1;", "dorm of T"),
        ("T lambda=1 res=1.5;", "the res of T must be a number from 0 to 1"),
        ("T lambda=1 res=-0.1;", "the res of T must be a number from 0 to 1"),
        ("T or Q; Q seq A B;", "write sand"),
        ("T prob=2;", "from 0 to 1"),
        ("T prob=0.5 lambda=1;", "either a lambda or a prob"),
        ("T lambda=1 U lambda=2;", "semicolon"),
        ("T lambda=1; T lambda=2;", "declared twice"),
        ('T and "A B;', "quotation mark"),
        ("param p; T lambda=p;", "--const p="),
        ("T lambda=1; toplevel A;", "exactly one toplevel"),
    ],
)
def test_refusals(tree, line, words):
    with pytest.raises(InputError, match="line 2") as refusal:
        tree(f"toplevel T; A lambda=1; B lambda=1;\n{line}")
    assert words in str(refusal.value).splitlines()[0]


def each(pattern, count):
    return " ".join(pattern.format(n=n, next=(n + 1) % count, after=n + 1) for n in range(count))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "exactly one toplevel"),
        (each("e{n} lambda=1;", 5001), "at most 5,000 statements"),
        ("toplevel g0; g300 lambda=1;" + each("g{n} or g{after};", 300), "at most 200 deep"),
        (f"toplevel T; T pand {each('e{n}', 13)};" + each("e{n} prob=0.5;", 13), "at most 12 ev"),
        ("toplevel T; T lambda=1;" + each("e{n} lambda=0; f{n} pdep=.5 T e{n};", 13), "12 pdep"),
        ("toplevel e0;" + each("e{n} lambda=1 repair=1; f{n} fdep e{n} e{next};", 40), "tangled"),
        ("toplevel e0;" + each("e{n} lambda=1; f{n} fdep e{n} e{next};", 60), "in a ring"),
    ],
    ids=range(7),
)
def test_limits(tree, monkeypatch, text, words):
    monkeypatch.setattr(shapes, "MAX_WORK", 1000)
    monkeypatch.setattr(loops, "MAX_WORK", 1000)
    with pytest.raises(InputError, match=words):
        tree(text)


def test_damaged_files_are_read_or_refused(tree):
    words, draw = (FOLDER / "plant.dft").read_text("utf-8").split(" "), random.Random(0)
    words = [word for word in words if word]
    for _ in range(60):
        damaged = list(words)
        damaged[draw.randrange(len(words))] = draw.choice([*words, "", '"', "=", ";", "(", "nan"])
        with contextlib.suppress(InputError):
            tree(" ".join(damaged))
