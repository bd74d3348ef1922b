import errno
import math
import os
import signal
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxrare as jr
from jaxrare.cli import inputs, outputs
from jaxrare.interrupts import interrupts_deferred
from tests.support import approx, is_right

ASK = "estimate walk.csv --start a --target top"
FIELDS = {
    *("estimate", "log10_estimate", "ci_low", "ci_high", "rel_error", "confidence", "status"),
    *("method", "paths", "steps", "seconds", "seed", "warnings", "fingerprint", "versions"),
    *("file", "property", "constants", "candidates"),
}


def test_a_small_chain_is_solved_and_shown(jaxrare):
    run = jaxrare(ASK)
    assert (run.code, run.errors) == (0, "")
    assert run.output.startswith("estimate  0.0769230769231\nstatus    ok\nmethod    exact")
    assert set(jaxrare(ASK, "--json").json) == FIELDS


@pytest.mark.parametrize(
    ("flags", "exact"),
    [
        ("--target (2,0)", 1 / 4),
        ("--target top,(0,0)", 1),
        ("--target (0,0) --target top --within 1", 3 / 4),
        ("--target top --avoid a", 1 / 16),
        ("--target top --start (2,0) --within 3", 1 / 4 + 3 / 64),
    ],
)
def test_questions_by_flags(jaxrare, flags, exact):
    assert jaxrare(f"estimate walk.csv --json {flags}").json["estimate"] == approx(exact)


def test_rates_or_probabilities_decide_what_a_bound_means(jaxrare):
    np.save("m.npy", [[0.0, 1.0], [0.0, 1.0]])
    ask = "estimate m.npy --target 1 --within 1 --json"
    assert jaxrare(ask, "--probabilities").json["estimate"] == 1
    assert jaxrare(ask, "--rates").json["estimate"] == approx(1 - np.exp(-1))


def test_properties_by_text_name_number_or_alone(jaxrare):
    Path("m.sm").write_text(
        "ctmc const double r; const int n; module m x : [0..n]; [] x<n -> r : (x'=x+1); endmodule"
    )
    Path("two.props").write_text('"soon": P=? [ F<=1 x=n ];\n"rare": P<0.5 [ F<=1 x=n ];')
    Path("one.props").write_text("P=? [ F<=1 x=n ]")
    ask = "estimate m.sm --json --const r=2, --const n=1"
    for flags in (["--property", "P=? [ F<=1 x=1 ]"], ["--properties", "one.props"]):
        assert jaxrare(ask, *flags).json["estimate"] == approx(1 - np.exp(-2))
    assert jaxrare(f"{ask} --properties two.props --property 2").json["verdict"] == "false"
    found = jaxrare(f"{ask} --properties two.props --property soon --gradient r").json
    assert found["gradient"]["r"]["estimate"] == approx(np.exp(-2))
    both = jaxrare(f"{ask} --properties two.props").json
    assert [each["property"] for each in both] == ["soon", "rare"]


def test_a_learned_proposal_and_a_result_are_saved_and_used_again(jaxrare):
    first = jaxrare(f"{ASK} --json --seed 1 --save r --save-proposal p")
    assert (first.code, first.json["method"]) == (0, "simulate")
    assert is_right(first.json, 1 / 13)
    assert jr.Result.load("r").as_dict().items() <= first.json.items()
    assert "seed 1" in jaxrare("info r").output
    assert "a table of states" in jaxrare("info p").output
    assert is_right(jaxrare(f"{ASK} --json --seed 2 --proposal p --save-proposal p").json, 1 / 13)
    assert "not a jaxrare proposal" in jaxrare(f"{ASK} --proposal r").errors


def test_a_proposals_states_are_matched_by_name(jaxrare):
    Path("q.csv").write_text(
        'from,to,probability\n"(2,0)",top,0.8125\n"(2,0)",a,0.1875\na,"(2,0)",1\n'
    )
    found = jaxrare(f"{ASK} --json --seed 1 --proposal q.csv --paths 1e4").json
    assert found["paths"] == 10_000
    assert found["estimate"] == approx(1 / 13, rel=1e-6)  # It has no variance.


def test_a_status_short_of_ok_exits_with_3_and_strict_json(jaxrare):
    short = jaxrare(f"{ASK} --method naive --seed 1 --paths 2000 --rel-error 0.001 --json")
    assert (short.code, short.json["status"]) == (3, "budget")
    late = jaxrare(f"{ASK} --method simulate --time-limit 1e-9 --json")
    assert (late.code, late.json["estimate"], late.json["ci_high"]) == (3, None, 1)


@pytest.mark.parametrize("stage", ["jaxrare.cli.inputs.load", "jaxrare.estimation.exactly.solve"])
def test_ctrl_c_before_any_path_still_gives_a_result(jaxrare, monkeypatch, stage):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    monkeypatch.setattr(stage, interrupt)
    run = jaxrare(f"{ASK} --json --seed 7")
    assert (run.code, run.json["estimate"], run.json["seed"]) == (3, None, 7)
    assert "interrupted" in run.json["warnings"][0]


def test_only_the_first_ctrl_c_is_deferred():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with interrupts_deferred() as noted:
            signal.raise_signal(signal.SIGINT)
            assert noted
            with pytest.raises(KeyboardInterrupt):
                signal.raise_signal(signal.SIGINT)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)


def test_a_file_that_cannot_be_written_does_not_lose_the_answer(jaxrare, monkeypatch):
    def fill_up(result, path):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setitem(outputs.WRITERS, "--save", fill_up)
    run = jaxrare(f"{ASK} --json --save r")
    assert (run.code, run.json["status"]) == (1, "ok")
    assert "cannot write r: No space left" in run.errors


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "required: COMMAND"),
        ("estimate absent.csv --target a", "absent.csv"),
        ("estimate example:tandm --target full", "did you mean 'tandem'"),
        ("estimate example:tandem --target full", "--const"),
        ("estimate example:tandem --target full --const N", "NAME=VALUE"),
        ("estimate example:tandem --target full --const N=1,N=2", "two values"),
        ("estimate example:repair --target down --start 0", "--start does not apply"),
        ("estimate example:repair --property 9", "'9'"),
        ("estimate example:repair --property 1 --within 3", "only with --target"),
        ("estimate walk.csv", "--target"),
        ("estimate walk.csv --target tpo", "did you mean 'top'"),
        ("estimate walk.csv --target top,(2,1)", "'(2,1)'; did you mean '(2,0)'"),
        ("estimate walk.csv --target ,", "names no state"),
        ("estimate walk.csv --target \x1b[2J", r"\x1b"),
        (f"{ASK} --property 1", "give one of them"),
        (f"{ASK} --const N=1", "--const does not apply"),
        (f"{ASK} --rates --probabilities", "not allowed with"),
        (f"{ASK} --rel-error nan", "--rel-error must be"),
        (f"{ASK} --paths 1.5", "whole number"),
        (f"{ASK} --paths nan", "whole number"),
        (f"{ASK} --within -1", "within must be"),
        (f"{ASK} --method simulat", "did you mean 'simulate'"),
        (f"{ASK} --method exact --paths 10", "--paths cannot apply"),
        (f"{ASK} --method exact --precision float32", "--precision cannot apply"),
        (f"{ASK} --method naive --save-proposal p", "--save-proposal applies only"),
        (f"{ASK} --gradient p", "a model with parameters"),
        (f"{ASK} --proposal absent.zip", "cannot read absent.zip"),
        (f"{ASK} --devices 0", "--devices must be"),
        (f"{ASK} --devices 1000", "at most 256"),
        (f"{ASK} --processes 2", "together"),
        (f"{ASK} --save absent/r", "cannot write absent/r"),
        (f"{ASK} --save .", "it is a folder"),
        (f"{ASK} --save ./walk.csv", "would overwrite the model"),
        (f"{ASK} --save r --save-proposal r", "would overwrite the file of --save"),
        (f"{ASK} --checkpoint walk.csv", "it is a file"),
        ("info absent.sm", "absent.sm"),
        ("info example:repair --rates", "does not apply"),
        ("demo --seed -1", "seed must be"),
    ],
)
def test_bad_input_exits_with_2_and_one_message(jaxrare, line, cause):
    run = jaxrare(line)
    assert (run.code, run.output) == (2, "")
    assert run.errors.startswith("jaxrare: error: ")
    assert run.errors.count("jaxrare: ") == 1
    assert cause in run.errors
    assert os.listdir() == ["walk.csv"]


@settings(derandomize=True, database=None, deadline=None)
@given(st.lists(st.text("ab,", min_size=1, max_size=4), min_size=1, max_size=4))
def test_names_with_commas_are_split_rightly_or_refused(names):
    text = ",".join(names)
    try:
        found = inputs.split_names(text, set(names))
    except jr.InputError as error:
        assert "repeat the flag" in str(error)
    else:
        assert found == names


def test_delays(jaxrare, tmp_path):
    text = "ctmc module m n:[0..2]; [job] n=0 -> 2:(n'=1); [] n=0 -> 1:(n'=2); endmodule"
    (tmp_path / "m.sm").write_text(text)
    found = jaxrare("estimate m.sm --target n=1 --json --delay job=fixed").json
    assert found["estimate"] == approx(math.exp(-0.5), rel=1e-5)
    for flag, message in [
        ("jb=fixed", "unknown action"),
        ("job=weibull(shape=-1)", "shape"),
        ("job=cauchy", "unknown law"),
        ("job", "ACTION=LAW"),
    ]:
        run = jaxrare(f"estimate m.sm --target n=1 --delay {flag}")
        assert run.code == 2 and message in run.errors
