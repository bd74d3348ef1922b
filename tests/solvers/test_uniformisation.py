import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, sparse, stats

from jaxrare.solvers.uniformisation import mixtures, ticks_by, traced_mixture, uniformised


@pytest.mark.parametrize("mean", [1e-30, 0.3, 50.0, 2e5])
def test_ticks_are_poisson_as_far_as_floats_can_tell(mean):
    first, chances = law = ticks_by(mean, 1.0)
    truth = stats.poisson.pmf(np.arange(first - 1, law.end + 1), mean)
    np.testing.assert_allclose(chances, truth[1:-1], rtol=1e-8, atol=1e-300)
    assert truth[0] + truth[-1] < 1e-300


@pytest.mark.parametrize("seed", range(4))
def test_both_forms_of_the_mixture_are_the_matrix_exponential(seed):
    random, times = np.random.default_rng(seed), [0.01, 1.0, 40.0]
    rates, (final, earned) = random.random((5, 5)), random.random((2, 5))
    generator = np.zeros((6, 6))
    generator[:5] = np.column_stack([rates - np.diag(rates.sum(axis=1)), earned])
    truth = [(linalg.expm(time * generator) @ np.append(final, 1))[:5] for time in times]
    step, laws = (
        uniformised(sparse.csr_array(rates), rates.sum(axis=1), 1 / 5),
        [ticks_by(time, 5.0) for time in times],
    )
    np.testing.assert_allclose(mixtures(step, final, earned / 5, laws), truth, rtol=1e-10)
    traced = traced_mixture(
        jnp.asarray(step.toarray()).dot, jnp.asarray(final), earned / 5, laws[1]
    )
    np.testing.assert_allclose(traced, truth[1], rtol=1e-5)
