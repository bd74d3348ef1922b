import json
import sys

import pytest

import experiments
from experiments.__main__ import experiment_names, main

TOY = """
import numpy as np
from experiments.report import Row

def run(report):
    print("stray text")
    report.compare("[bold]", [Row("theta", np.array([report.seed, np.nan]), key="a.theta")])
    with report.figure("one", "title") as axes:
        axes.plot([1, 2])
"""


def test_a_new_module_is_found_and_its_json_stays_pure(tmp_path, monkeypatch, capsys):
    (tmp_path / "toy.py").write_text(TOY)
    monkeypatch.setattr(experiments, "__path__", [*experiments.__path__, str(tmp_path)])
    assert main(["toy", "--quick", "--json", "--seed", "3", "--figures", str(tmp_path)]) == 0
    del sys.modules["experiments.toy"]
    out, err = capsys.readouterr()
    assert json.loads(out) == {"toy.a.theta": [3, None]}
    assert "stray text" in err and "[bold]" in err
    assert (tmp_path / "toy_one_quick.png").stat().st_size


def test_helpers_are_not_experiments(capsys):
    assert {"meyn", "randhawa", "ridder"} <= set(experiment_names())
    with pytest.raises(SystemExit) as stop:
        main(["report"])
    assert stop.value.code == 2 and "invalid choice" in capsys.readouterr().err
