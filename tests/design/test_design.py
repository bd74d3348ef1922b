import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxrare as jr
from jaxrare import design
from jaxrare.design.feasible import FeasibleSet

pytestmark = pytest.mark.usefixtures("quick_compile")


def barriers(x, params):
    """Three barriers, passed with the chances 1 / (1 + guard) to the powers 10, 20 and 30."""
    passing = (1 + params["guard"][x[0] % 3]) ** (-10.0 * (x[0] + 1))
    return jnp.stack([x + 1, -jnp.ones_like(x)]), jnp.stack([passing, 1 - passing])


MODEL = jr.EventModel(barriers, [0], {"guard": np.array([1.0, 1.0, 1.0])}, continuous=False)
BREACH = jr.Reach([3], avoid=[-1])


def test_simulation_finds_the_best_use_of_a_budget():
    # At the optimum each 1 + guard is in proportion to its power.
    found = design.minimise(MODEL, BREACH, "guard", budget=4.2, updates=8, paths=1024)
    best = -np.log10([1.2, 2.4, 3.6]) @ [10, 20, 30]
    reached = -np.log10(1 + found.params["guard"]) @ [10, 20, 30]
    assert found.status == "ok"
    assert found.params["guard"].sum() <= 4.2 + 1e-9
    assert 10 ** (reached - best) < 1.1
    assert found.result.log10_estimate == pytest.approx(reached, abs=1e-3)


def test_a_search_that_stops_early_says_so():
    found = design.minimise(MODEL, BREACH, budget=100.0, updates=1, method="exact")
    assert found.status == "budget"
    assert found.log10_history[1] < found.log10_history[0]


@settings(derandomize=True, database=None, deadline=None, max_examples=50)
@given(st.integers(0, 2**31))
def test_the_projection_is_the_nearest_feasible_point(seed):
    generator = np.random.default_rng(seed)
    costs, scale = generator.uniform(-1, 3, 4), generator.uniform(0.1, 10, 4)
    feasible = FeasibleSet({"a": np.ones(3), "b": 1.0}, 2.0, costs, 0.0, {"a": 3.0})
    point, other = generator.normal(1, 4, (2, 4))
    nearest, other = feasible.nearest(point, scale), feasible.nearest(other, scale)
    assert costs @ nearest <= 2 + 1e-9
    assert np.all((nearest >= 0) & (nearest <= [3, 3, 3, np.inf]))
    assert (point - nearest) / scale**2 @ (other - nearest) <= 1e-7


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"budget": 1.0, "lower": 0.5}, "cheapest design costs 1.5"),
        ({"costs": 2.0}, "need a budget"),
        ({"upper": [1, 2]}, "upper does not fit"),
        ({"upper": {"gaurd": 2}}, "did you mean 'guard'"),
        ({"wrt": "gaurd"}, "did you mean 'guard'"),
    ],
)
def test_bad_constraints_name_their_cause(options, cause):
    with pytest.raises(jr.InputError, match=cause):
        design.minimise(MODEL, BREACH, **options)


def test_a_line_search_finds_the_best_use_of_a_budget():
    options = {"budget": 4.2, "updates": 5, "method": "exact"}
    found = design.minimise(MODEL, BREACH, "guard", optimiser=optax.lbfgs(), **options)
    assert found.status == "ok"
    np.testing.assert_allclose(found.params["guard"], [0.2, 1.4, 2.6], atol=0.05)
