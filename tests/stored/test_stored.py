"""Files that any release has written must still open."""

import math
import re
import shutil
import zipfile
from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxrare as jr
from experiments._random_models.trials import never_enumerated
from jaxrare import examples
from jaxrare.archives import read_archive, write_archive
from jaxrare.cli.main import main
from jaxrare.estimation.result import Derivative
from jaxrare.models.fingerprints import model_fingerprint
from tests.methods import farms
from tests.methods.test_routes import FINES, over_time
from tests.stored.samples import FOLDER, RUNS, VERSIONS
from tests.support import OVERFLOW, chance, is_right, walk


def every(kind):
    names = [f"{kind}-{version}.zip" for version in range(1, VERSIONS[kind] + 1)]
    return pytest.mark.parametrize("name", names)


@every("result")
def test_a_stored_result_opens(name):
    result = jr.Result.load(FOLDER / name)
    assert (result.status, result.paths, result.seed) == ("ok", 5000, 11)
    assert is_right(result, chance())
    assert result.fingerprint == model_fingerprint(walk())
    assert {"jaxrare", "jax"} <= result.versions.keys()


@every("checkpoint")
def test_a_stored_checkpoint_resumes(name, tmp_path):
    shutil.copy(FOLDER / name, tmp_path / "checkpoint.zip")
    result = jr.estimate(walk(), OVERFLOW, paths=9000, checkpoint=tmp_path)
    assert (result.details["resumed"]["paths"], result.paths, result.seed) == (5000, 9000, 11)
    assert is_right(result, chance())


@every("proposal")
def test_a_stored_proposal_starts_learning(name):
    proposal = jr.LearnedProposal.load(FOLDER / name)
    learned = np.exp(proposal.parts["target"]["log_values"][1:-1])
    np.testing.assert_allclose(learned, [chance(start=n) for n in range(1, 12)], rtol=0.01)
    assert is_right(jr.estimate(walk(0.26), OVERFLOW, proposal=proposal, seed=0), chance(0.26))


@pytest.mark.parametrize(
    "run",
    [path.parent for path in sorted(FOLDER.glob("*/*/result.zip"))],
    ids=lambda run: f"{run.parent.name}-{run.name}",
)
def test_all_that_a_release_stored_of_a_run_is_taken_up(run, tmp_path):
    model, query = RUNS[run.name]()
    truth = jr.estimate(model, query, method="exact").estimate
    stored = jr.Result.load(run / "result.zip")
    assert (stored.status, stored.paths, stored.seed) == ("ok", 5000, 11)
    assert is_right(stored, truth)
    shutil.copy(run / "checkpoint.zip", tmp_path)
    proposal = jr.LearnedProposal.load(run / "proposal.zip")
    with never_enumerated():
        resumed = jr.estimate(model, query, paths=9000, checkpoint=tmp_path)
        guided = jr.estimate(model, query, paths=9000, proposal=proposal, seed=0)
    assert (resumed.details["resumed"]["paths"], resumed.paths, resumed.seed) == (5000, 9000, 11)
    assert is_right(resumed, truth) and is_right(guided, truth)


@pytest.mark.slow
def test_a_released_run_of_splitting_goes_on(tmp_path):
    shutil.copy(FOLDER / "splitting-checkpoint-2.zip", tmp_path / "checkpoint.zip")
    result = jr.estimate(walk(), OVERFLOW, method="splitting", paths=2**17, checkpoint=tmp_path)
    assert (result.details["resumed"]["paths"], result.paths) == (2**16, 2**17)
    assert is_right(result, chance(), 0.05)  # The stored half alone has a half-width of 3.6%.


def test_a_resumed_checkpoint_still_names_the_version_that_began_it(tmp_path, capsys):
    shutil.copy(FOLDER / "e30b659/chain/checkpoint.zip", tmp_path)
    jr.estimate(walk(), OVERFLOW, paths=9000, checkpoint=tmp_path)
    assert main(["info", str(tmp_path / "checkpoint.zip")]) == 0
    assert re.search(r"begun with\s+jaxrare\s+0\.1\.0", capsys.readouterr().out)


def test_a_checkpoint_of_a_tree_that_has_gained_a_variable_is_set_aside(tmp_path):
    """The release left out an event whose `prob` was a `param` of zero."""
    text = "param p; toplevel T; T and O A; O or B C; C prob=p; A lambda=1; B lambda=1;"
    (tmp_path / "t.dft").write_text(text)
    shutil.copy(FOLDER / "zero-prob-checkpoint-2.zip", tmp_path / "checkpoint.zip")
    tree, query = jr.load(tmp_path / "t.dft", {"p": 0}), jr.Reach("failed", within=1)
    with pytest.raises(jr.InputError, match="another model"):
        jr.estimate(tree.with_params(A=2.0), query, paths=4000, checkpoint=tmp_path)
    result = jr.estimate(tree, query, paths=4000, checkpoint=tmp_path)
    assert is_right(result, math.expm1(-1) ** 2) and result.seed == 1
    assert "afresh" in result.warnings[0] and len(list(tmp_path.glob("earlier-*"))) == 1


def test_a_result_comes_back_whole(tmp_path):
    gradient = {"a/b": Derivative(1.0, -math.inf, math.nan), "c": Derivative(*np.eye(3))}
    result = replace(
        jr.Result.load(FOLDER / "result-1.zip"),
        **{"estimate": math.nan, "log10_estimate": -math.inf, "ci_high": math.inf},
        **{"steps": 2**70, "gradient": gradient, "verdict": "undecided", "warnings": ["é"]},
    )
    result.save(tmp_path / "result")
    loaded = jr.Result.load(tmp_path / "result")
    np.testing.assert_equal(vars(loaded), vars(result))
    assert isinstance(loaded.gradient["a/b"].estimate, float)


def test_other_files_are_refused_by_name(tmp_path):
    write_archive(tmp_path / "newer", "result", VERSIONS["result"] + 1, {}, {})
    write_archive(tmp_path / "hollow", "result", 1, {}, {})
    (tmp_path / "cut").write_bytes((FOLDER / "result-1.zip").read_bytes()[:-40])
    shutil.copy(FOLDER / "result-1.zip", tmp_path / "objects")
    with (
        zipfile.ZipFile(tmp_path / "objects", "a") as archive,
        archive.open("x.npy", "w") as member,
    ):
        np.save(member, np.array([{}]))
    for path, cause in (
        (tmp_path / "newer", "upgrade jaxrare"),
        (tmp_path / "hollow", "damaged"),
        (tmp_path / "cut", "damaged"),
        (tmp_path / "objects", "allow_pickle"),
        (tmp_path / "absent", "cannot read"),
        (FOLDER / "checkpoint-1.zip", "not a jaxrare result"),
    ):
        with pytest.raises(jr.InputError, match=cause) as error:
            jr.Result.load(path)
        assert str(path) in str(error.value)


def pools():
    return jr.families.repairable([5, 5], np.array([1e-2, 2e-2]), 1.0)


def test_a_stored_table_over_time_goes_on(tmp_path):
    query = jr.Reach("down", within=50)
    truth = jr.estimate(pools(), query, method="exact").estimate
    shutil.copy(FOLDER / "timed-table-checkpoint-1.zip", tmp_path / "checkpoint.zip")
    result = jr.estimate(pools(), query, paths=9000, checkpoint=tmp_path)
    assert (result.details["resumed"]["paths"], result.paths, result.seed) == (5000, 9000, 11)
    assert not result.warnings
    assert is_right(result, truth)
    proposal = jr.LearnedProposal.load(FOLDER / "timed-table-1.zip")
    assert is_right(jr.estimate(pools(), query, proposal=proposal, paths=5000, seed=0), truth)


def tandem_question(buffer=6):
    return jr.load(
        examples.FOLDER / "tandem.sm", {"N": buffer, "arrival": 1}
    ), 'P=? [ F<=3 "full" ]'


@pytest.mark.parametrize("written_under", ["this JAX", "another"])
def test_a_model_files_released_checkpoint_goes_on(written_under, tmp_path):
    """Version 1 knows a model by its traced program alone, so this pins the compiler's output."""
    header, arrays = read_archive(FOLDER / "prism-checkpoint-1.zip", "checkpoint", 1)
    if written_under == "another":
        header["run"]["model"], header["versions"]["jax"] = "traced otherwise", "0.9.0"
    write_archive(tmp_path / "checkpoint.zip", "checkpoint", 1, header, arrays)
    if comparable := header["versions"]["jax"] == jax.__version__:
        with pytest.raises(jr.InputError, match="another model"):
            jr.estimate(*tandem_question(7), paths=6000, checkpoint=tmp_path)
    result = jr.estimate(*tandem_question(), paths=6000, checkpoint=tmp_path)
    assert is_right(result, jr.estimate(*tandem_question()).estimate) and result.seed == 11
    if result.details["resumed"]["paths"] != 3000:
        assert not comparable and "could not be shown" in result.warnings[0]
        assert len(list(tmp_path.glob("earlier-*"))) == 1
    else:
        assert written_under == "this JAX"


@pytest.mark.usefixtures("never_enumerate")
def test_samples_under_an_aggregation_of_another_size_are_added_to(tmp_path, monkeypatch):
    queue, query = jr.families.mm1(1.0, 2.0, buffer=24, start=1), jr.Reach("full", avoid="empty")
    options = {"method": "aggregation", "seed": 0, "checkpoint": tmp_path}
    with monkeypatch.context() as patch:
        patch.setattr("jaxrare.analysis.search.abstraction.Abstraction.size", 30)
        first = jr.estimate(queue, query, paths=3000, **options)
    result = jr.estimate(queue, query, paths=6000, **options)
    assert first.details["recipe"] != result.details["recipe"]
    assert result.details["resumed"]["paths"] == 3000 and not result.warnings
    assert is_right(result, 1 / (2**24 - 1))


@pytest.mark.usefixtures("never_enumerate")
def test_released_samples_that_missed_a_route_are_set_aside(tmp_path):
    """The release gave 20, with `ok`."""
    shutil.copy(FOLDER / "blind-reward-checkpoint-1.zip", tmp_path / "checkpoint.zip")
    query = jr.TotalReward(lambda x: 1 - 4e7 * farms.down(x), within=20)
    result = jr.estimate(farms.FARM, query, paths=6000, checkpoint=tmp_path)
    assert result.details["resumed"]["paths"] == 0 and "afresh" in result.warnings[0]
    assert is_right(result, over_time(FINES, 20), 0.03) and result.ci_high < 18
    assert len(list(tmp_path.glob("earlier-*"))) == 1
