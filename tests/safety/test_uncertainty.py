"""Each way of evaluating samples, against a formula for the answer."""

import math

import numpy as np
import pytest
from scipy import stats

import jaxrare as jr
from jaxrare.stats.variance_shares import first_order_shares
from tests.safety.trees import RandomTree, at, event, gate, parameter, x
from tests.support import approx


def agrees(found, values):
    """With many draws of the formula, by the mean and by the whole distribution."""
    assert found.status == "ok"
    assert found.mean == approx(values.mean(), abs=4 * values.std() / math.sqrt(found.samples))
    assert stats.ks_2samp(found.values, values).pvalue > 1e-4


def draws(law, seed=0):
    return law.rvs(200_000, random_state=seed)


def test_shares_of_the_variance(read):
    text = gate("top", "or", "A", "B", "C") + event("A", x("uniform-deviate", 0, 3e-6))
    model = read(text + event("B", x("uniform-deviate", 0, 1e-6)) + event("C", 1e-6))
    found = jr.uncertainty(model, params={"C": stats.uniform(0, 2e-6)}, seed=0)
    assert found.shares == approx({"A": 9 / 14, "C": 4 / 14, "B": 1 / 14}, abs=0.015)
    assert list(found.shares) == ["A", "C", "B"]
    assert found.std == approx(math.sqrt(14 / 12) * 1e-6, rel=0.01)
    again = jr.uncertainty(model, params={"C": stats.uniform(0, 2e-6)}, seed=0)
    assert np.array_equal(again.values, found.values)


def test_a_shared_parameter_is_drawn_once(read):
    text = gate("top", "and", "A", "B") + parameter("p", x("uniform-deviate", 0, 1))
    model = read(text + "".join(event(name, x("parameter", name="p")) for name in "AB"))
    agrees(jr.uncertainty(model, samples=8192, seed=0), draws(stats.uniform()) ** 2)


def test_the_batched_kernel_on_a_tree_with_shared_gates(read):
    truth, law = RandomTree(5, 12, 14, True), stats.beta(2, 3)
    name = next(iter(jr.importance(model := read(truth.open_psa()))))
    never, always = (truth.probability(**{name: chance}) for chance in (0, 1))
    found = jr.uncertainty(model, params={name: law}, samples=5000, seed=0)
    agrees(found, never + (always - never) * draws(law))


def test_a_chain(read):
    law, queue = stats.uniform(1.5, 1), jr.families.mm1(1.0, 2.0, buffer=20, start=1)
    query = jr.Reach("full", avoid="empty")
    found = jr.uncertainty(queue, query, params={"service": law}, samples=4096, seed=0)
    agrees(found, (draws(law) - 1) / (draws(law) ** 20 - 1))


def test_independent_parts_of_a_dynamic_tree(read):
    model = read("toplevel t; t or p C; p csp A B; A lambda=0.2; B lambda=0.5; C lambda=0.01;")
    laws = {"A": stats.uniform(0.1, 0.3), "C": stats.lognorm(1, scale=0.01)}
    found = jr.uncertainty(model, jr.Reach("failed", within=1), params=laws, samples=4096, seed=0)
    a, c = draws(laws["A"]), draws(laws["C"], 1)
    agrees(found, 1 - np.exp(-c) * (0.5 * np.exp(-a) - a * math.exp(-0.5)) / (0.5 - a))
    assert "independent parts" in found.recipe


def test_simulated_answers_are_sampled_one_by_one():
    law, queue = stats.uniform(1, 2), jr.families.mm1(1.0, 2.0, buffer=2, start=1)
    options = {"params": {"service": law}, "samples": 30, "method": "naive", "seed": 0}
    agrees(jr.uncertainty(queue, jr.Reach("full", avoid="empty"), **options), 1 / (1 + draws(law)))


def test_invalid_draws_are_never_passed_over(read):
    queue, law = jr.families.mm1(1.0, 2.0, buffer=5, start=1), stats.norm(2, 2)
    query = jr.Reach("full", avoid="empty")
    found = jr.uncertainty(queue, query, params={"service": law}, samples=256, seed=0)
    assert found.status == "unreliable" and "left out" in found.warnings[0]
    model = read(gate("top", "or", "A") + event("A", x("normal-deviate", 0.1, 0.1)))
    assert "outside 0 to 1" in jr.uncertainty(model, samples=256, seed=0).warnings[0]


@pytest.mark.parametrize(
    ("params", "message"),
    [(None, "nothing is uncertain"), ({"Z": stats.norm()}, "Z"), ({"A": 3}, "scipy.stats")],
)
def test_bad_laws(read, params, message):
    with pytest.raises(jr.InputError, match=message):
        jr.uncertainty(read(gate("top", "or", "A") + event("A", 0.1)), at(1), params=params)


def test_the_public_brake_system(shared):
    found = jr.uncertainty(jr.load(shared / "psa" / "BSCU.xml"), at(8760), seed=0)
    assert (found.mean, found.std) == approx((0.115, 0.181), abs=0.003)


def test_a_heavy_tailed_input_keeps_its_share():
    inputs = dict(zip("ab", np.random.default_rng(0).standard_normal((2, 100_000)), strict=True))
    shares = first_order_shares(np.exp(1.2 * inputs["a"]), inputs)
    assert shares == approx({"a": 1, "b": 0}, abs=0.05)
