import hashlib
import math
from html.parser import HTMLParser
from pathlib import Path

import pytest

from tests.safety.trees import TIME, event, gate, x
from tests.support import approx

NAME, ESCAPED = "<script>alert('$x$')</script>", "&lt;script>alert('$x$')&lt;/script>"


@pytest.fixture(autouse=True)
def files(jaxrare):
    Path("gates.xml").write_text(x("opsa-mef", gate("top", "or", "A", ESCAPED)))
    label = x("label", "&lt;img src='x'>")
    data = event("A", label + x("exponential", 1e-5, TIME)) + event(ESCAPED, 0.01) + event("Z", 0.5)
    Path("data.xml").write_text(x("opsa-mef", x("model-data", data)))


class Parsed(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.text = set(), [], ""
        self.feed(Path(path).read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.text += text


def test_a_whole_study_as_json(jaxrare):
    flags = "--cut-sets --importance --pfd-avg --pfh --error-factor A=3 --samples 4096 --seed 0"
    run = jaxrare(f"estimate gates.xml data.xml --within 1000 --json {flags}")
    found, works = run.json, 0.99 * math.exp(-0.01)
    assert run.code == 0 and found["file"] == ["gates.xml", "data.xml"]
    assert found["estimate"] == approx(1 - works, rel=1e-12)
    assert (found["cut_sets"]["count"], found["cut_sets"]["by_order"]) == (2, {"1": 2})
    assert found["cut_sets"]["likeliest"][0]["events"] == [NAME]
    assert found["importance"]["A"]["birnbaum"] == approx(0.99, rel=1e-12)
    assert found["pfd_avg"]["estimate"] == approx(1 - (0.99 - works) / 0.01, rel=1e-9)
    assert found["pfh"]["estimate"] == approx((0.99 - works) / 1000, rel=1e-7)
    rates = [-math.log((1 - found["uncertainty"]["quantiles"][q]) / 0.99) for q in ("0.5", "0.95")]
    assert rates[1] / rates[0] == approx(3, rel=0.09)  # Four standard errors.


def test_with_no_question_the_mission_is_a_year(jaxrare):
    found = jaxrare("estimate gates.xml data.xml --json").json
    assert found["estimate"] == approx(1 - 0.99 * math.exp(-0.0876), rel=1e-12)
    assert any("8760" in text for text in found["warnings"])
    assert "3 basic events" in jaxrare("info gates.xml data.xml").output


def test_each_point_of_a_range_has_its_parts(jaxrare):
    run = jaxrare(
        "estimate gates.xml data.xml --within 10:10:20 --importance --json --report r.html"
    )
    found = [each["importance"][NAME]["birnbaum"] for each in run.json]
    assert found == approx([math.exp(-1e-4), math.exp(-2e-4)], rel=1e-12)
    assert "Minimal cut sets, at" in Parsed("r.html").text


def test_the_report_has_every_part_and_names_stay_text(jaxrare):
    run = jaxrare("estimate gates.xml data.xml --within 1000 --error-factor *=3 --report r.html")
    page = Parsed("r.html")
    assert run.code == 0 and "script" not in page.tags
    assert all(link.startswith(("#", "data:image/png")) for link in page.links)
    digest = hashlib.sha256(Path("data.xml").read_bytes()).hexdigest()
    parts = "Curve", "2 minimal cut sets", "Fussell–Vesely", "share of variance", "never used: Z"
    assert [part for part in (*parts, NAME, "<img src='x'>", digest) if part not in page.text] == []


def test_a_report_on_a_chain(jaxrare):
    assert jaxrare("estimate walk.csv --target top --within 9 --report r.html").code == 0
    text = Parsed("r.html").text
    assert "Curve" in text and "cut set" not in text and "left out" not in text


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("walk.csv --target top --cut-sets", "--cut-sets: this needs a fault tree"),
        ("walk.csv --target top --pfh", "time bound"),
        ("walk.csv data.xml --target top", "only if all are Open-PSA"),
        ("gates.xml data.xml --uncertainty", "nothing is uncertain"),
        ("gates.xml data.xml --error-factor B=3", "parameter"),
        ("gates.xml data.xml --error-factor A=0.5", "1 or more"),
        ("gates.xml data.xml --samples 10", "only with --uncertainty"),
        ("gates.xml data.xml --report data.xml", "overwrite the model"),
        ("gates.xml data.xml --report r.pdf", ".html"),
    ],
)
def test_refusals(jaxrare, line, message):
    run = jaxrare(f"estimate {line}")
    assert run.code == 2 and message in run.errors and not run.output
