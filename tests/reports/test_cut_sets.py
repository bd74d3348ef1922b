import json

import jaxrare as jr
from tests.support import approx

TREE = """toplevel top; top or both ordered demand; both and A B; ordered pand D C; demand and E F;
A lambda=1e-4; B lambda=2e-4; C lambda=3e-4; D lambda=2e-4; E prob=1e-4; F lambda=5e-4;
"""


def test_cut_sets_are_minimal_ordered_where_it_matters_and_have_their_shares(tmp_path):
    (tmp_path / "tree.dft").write_text(TREE)
    found = jr.explain(jr.load(tmp_path / "tree.dft"), jr.Reach("failed", within=1.0), seed=0)
    # To first order in the rates, which leaves an error of a thousandth.
    truth = {"E, F": 0.5, "D then C": 0.3, "A, B": 0.2}
    assert list(map(str, found.cut_sets)) == list(truth)
    for each in found.cut_sets:
        assert each.share == approx(truth[str(each)], abs=each.ci_high - each.ci_low)
        assert each.ci_high - each.ci_low < 0.06
    data = json.loads(json.dumps(found.as_dict(), allow_nan=False))
    assert data["cut_sets"][1]["order"] == [["D", "C"]]
    assert data["typical_path"]["times"][-1] <= 1
    assert "D then C" in found._repr_html_() and "a typical path" in found._repr_html_()


def test_a_house_event_is_in_no_cut_set(tmp_path):
    (tmp_path / "tree.dft").write_text(
        "toplevel top; top or night day; night and Dark Lamp Fuse; day and Light Blind;"
        "Dark prob=1; Light prob=0; Lamp lambda=1e-4; Fuse prob=1e-3; Blind lambda=1e-2;"
    )
    found = jr.explain(jr.load(tmp_path / "tree.dft"), jr.Reach("failed", within=1.0), seed=0)
    assert list(map(str, found.cut_sets)) == ["Lamp, Fuse"]


def test_repairs_and_bystanders_are_left_out(tmp_path):
    (tmp_path / "tree.dft").write_text(
        "toplevel top; top or pair other; pair csp Main Spare; other and Often Never;"
        "Main lambda=0.1 repair=2; Spare lambda=1e-6; Often lambda=3 repair=1; Never lambda=0;"
    )
    found = jr.explain(jr.load(tmp_path / "tree.dft"), jr.Reach("failed", within=10.0), seed=0)
    assert [(str(each), round(each.share, 9)) for each in found.cut_sets] == [
        ("Main then Spare", 1)
    ]
