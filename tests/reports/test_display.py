import json
import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxrare as jr
from jaxrare.estimation.result import Derivative


def result(estimate, rel_error, **changes):
    error = abs(estimate) * rel_error
    size = math.log10(abs(estimate)) if estimate else -math.inf
    found = jr.Result(
        *(estimate, size, estimate - error, estimate + error, rel_error, 0.95),
        *("ok", "simulate", 4096, 10**10, 1.25, 7, []),
    )
    return replace(found, **changes)


@pytest.mark.parametrize(
    ("shown", "text"),
    [
        (result(1.4805971e-25, 0.0052), "1.481e-25 ± 0.52%\ninterval  1.473e-25 to 1.488e-25 (95%"),
        (result(1.4805971e-25, 0.3), "1.5e-25 ± 30%"),
        (result(0.5, 0.002), "0.5000 ± 0.2%"),
        (result(-1234.5678, 2.5), "-1.2e+03 ± 250%"),
        (
            result(0.0, 0.02, log10_estimate=-400.5),
            "3.16e-401 ± 2%\ninterval  3.10e-401 to 3.23e-401",
        ),
        (result(0.0, math.inf, ci_low=0.0, ci_high=9e-4, status="no_hits"), "0 to 0.00090"),
        (
            result(math.nan, math.inf, ci_low=0.0, ci_high=math.inf),
            "unknown\ninterval  0 to infinity",
        ),
        (result(0.25, 1e-15, method="exact", verdict="true"), "verdict   true\nestimate  0.25\n"),
        (result(1.0, 0.1), "4,096 paths, 10,000,000,000 steps, 1.2 s, seed 7"),
    ],
)
def test_digits_match_the_precision(shown, text):
    assert text in str(shown) == repr(shown)


@settings(derandomize=True, database=None, deadline=None)
@given(st.floats(-290, 290), st.floats(-9, -0.1))
def test_rounding_stays_well_inside_the_interval(exponent, error_exponent):
    shown = result(10**exponent, 10**error_exponent)
    assert abs(float(str(shown).split()[1]) / shown.estimate - 1) <= shown.rel_error / 2


def test_gradients_are_listed_and_names_stay_text():
    slopes = np.array([[-1.0, 2.0], [-1.1, 1.9], [-0.9, 2.1]])
    gradient = {"<b>": Derivative(*slopes), "many": Derivative(*np.ones((3, 100)))}
    shown = result(1.0, 0.1, gradient=gradient, warnings=["<script>\x1b[2J"])
    assert "d/d <b>[1] 2.00 (1.90 to 2.10)" in " ".join(str(shown).split())
    assert "and 78 more" in str(shown)
    assert "\x1b" not in str(shown)
    assert "&lt;script&gt;" in shown._repr_html_()
    assert "<b>" not in shown._repr_html_()


def test_details_are_plain_json_data():
    details = result(1.0, 0.1, details={"a": [np.float32(2), math.inf, np.arange(2)]}).details
    assert json.dumps(details, allow_nan=False) == '{"a": [2.0, null, [0, 1]]}'
