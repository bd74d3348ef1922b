import gc
import os
from pathlib import Path

import pytest

# Parallel test workers already use every core.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# JAX keeps every trace, and the collector would look through them all again and again.
gc.set_threshold(50_000, 20, 1000)

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session", autouse=True)
def compile_each_kernel_once(tmp_path_factory):
    """Workers share a compilation cache, which is new for every run of the tests."""
    import jax

    own = tmp_path_factory.getbasetemp()
    folder = own.parent if "PYTEST_XDIST_WORKER" in os.environ else own
    jax.config.update("jax_compilation_cache_dir", str(folder / "compiled"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture(scope="session")
def shared():
    """The folder of reference models beside the checkout. Tests that need it skip without it."""
    if not SHARED.is_dir():
        pytest.skip("../shared is absent")
    return SHARED


@pytest.fixture
def no_baseline(monkeypatch):
    """`simulate` goes straight to the search."""
    from jaxrare.estimation import preparing

    def has_baseline(model, query, session, usual=preparing.has_baseline):
        return session.options.method != "simulate" and usual(model, query, session)

    monkeypatch.setattr(preparing, "has_baseline", has_baseline)


@pytest.fixture(autouse=True)
def quick_tests_skip_the_baseline(request):
    """Its kernels take seconds to compile. Tests marked `baseline` or `slow` keep it."""
    if not {"baseline", "slow"} & {mark.name for mark in request.node.iter_markers()}:
        request.getfixturevalue("no_baseline")


@pytest.fixture
def never_enumerate():
    """Small models stand in for large ones."""
    from experiments._random_models.trials import never_enumerated

    with never_enumerated():
        yield
