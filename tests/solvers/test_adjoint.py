import jax.numpy as jnp
import numpy as np
import pytest

import jaxrare as jr
from jaxrare.models.matrices import row_indices
from jaxrare.solvers.adjoint import entry_slopes
from tests.oracles import random_matrix, transient


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_every_entry_s_derivative_agrees_with_differences(seed, continuous):
    matrix, within = random_matrix(seed, 7, continuous), 3 + 3 * seed
    chain = jr.Chain(matrix, start=0, continuous=continuous)

    def chance(row, column, shift):
        moved = matrix.copy()
        moved[row, column] += shift
        moved /= 1 if continuous else moved.sum(axis=1, keepdims=True)
        return transient(moved, within, continuous, [5, 6])[0, 6]

    slopes, errors = entry_slopes(chain, jr.Reach(6, 5, within), 10**6)
    entries = zip(row_indices(chain.matrix), chain.matrix.indices, strict=True)
    truth = [(chance(*entry, 1e-6) - chance(*entry, -1e-6)) / 2e-6 for entry in entries]
    np.testing.assert_allclose(slopes, truth, rtol=1e-5, atol=1e-8)
    assert errors.max() < 1e-9


def test_a_tiny_chance_by_many_parameters():
    """Each of 30 stages must be passed in a short time, so each rate counts in proportion."""
    rates = np.geomspace(1e-4, 1e-3, 30)
    model = jr.EventModel(
        lambda x, p: ((x + 1)[None], jnp.asarray(p["rate"])[x]), [0], {"rate": rates}
    )
    result = jr.estimate(model, jr.Reach([30], within=1e-3), gradient=True)
    np.testing.assert_allclose(result.gradient["rate"].estimate * rates / result.estimate, 1, 1e-6)
