import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import jaxrare as jr
from jaxrare import examples
from jaxrare.estimation.identity import run_identity
from jaxrare.estimation.options import Options
from jaxrare.models.fingerprints import model_fingerprint
from tests.scale.support import walk, walk_matrix


def queue(service=2.0, arrival=1.0, last=1.0, inner=jax.nn.relu, start=1):
    """Its numbers sit in a closure, in the parameters, and in a table inside a nested jit."""
    speeds = np.append(np.ones(2000), last)

    def events(x, params):
        speed = jax.jit(lambda n: inner(jnp.asarray(speeds)[n]))(x[0])
        rates = jnp.array([params["arrival"], service * speed * (x[0] > 0)])
        return jnp.array([x + 1, x - 1]), rates

    return jr.EventModel(events, [start], {"arrival": arrival})


def identities():
    """Runs that all differ, each in one respect."""

    def above(level):
        return lambda x: x[0] >= level

    def paid(price):
        return jr.Rewards(move=lambda x, action, y, params: price * action)

    model, reach = queue(), jr.Reach(above(9))
    tandem = [jr.load(examples.FOLDER / "tandem.sm", {"N": n, "arrival": 1}) for n in (8, 9)]
    models = [
        model,
        queue(service=2.0 + 1e-12),
        queue(arrival=1.0 + 1e-12),
        queue(last=2.0),
        queue(inner=jax.nn.softplus),
        queue(start=2),
        *tandem,
    ]
    queries = [
        jr.Reach(above(10)),
        jr.Reach(lambda x: x[0] > 9),
        jr.Reach(above(9), avoid=[0]),
        jr.Reach(above(9), avoid=[1]),
        jr.Reach(above(9), avoid=[1], avoid_start=True),
        jr.Stay(above(9)),
        jr.LongRun(above(9)),
        jr.LongRun(paid(1.0)),
        jr.LongRun(paid(2.0)),
    ]
    options = [
        {"proposal": queue(arrival=2.0)},
        {"proposal": queue(arrival=3.0)},
        {"proposal": jr.LearnedProposal({"target": {"log_values": np.zeros(3)}})},
        {"proposal": jr.LearnedProposal({"target": {"log_values": np.ones(3)}})},
        {"distance": lambda x: 9 - x[0]},
        {"guide": lambda x: 9 - x[0]},
        {"guide": lambda x, left: left - x[0]},
        {"features": lambda x: x},
        {"features": lambda x: x**2},
        {"gradient": "arrival"},
    ]
    runs = [(each, reach, {}) for each in models]
    runs += [(model, each, {}) for each in queries] + [(model, reach, each) for each in options]
    return [run_identity(m, q, Options("simulate", **more)) for m, q, more in runs]


def test_any_change_to_a_python_model_or_its_run_changes_the_identity():
    found = [tuple(identity.values()) for identity in identities()]
    assert len(set(found)) == len(found)


def test_the_same_model_built_again_has_the_same_fingerprint():
    assert model_fingerprint(queue()) == model_fingerprint(queue())
    with jax.enable_x64(True):
        inside = model_fingerprint(queue())
    assert inside == model_fingerprint(queue())
    as_sparse = jr.Chain(sparse.coo_matrix(walk_matrix()), start=1)
    assert model_fingerprint(as_sparse) == model_fingerprint(walk())
    assert model_fingerprint(jr.Chain.from_rates(walk_matrix(), 1)) != model_fingerprint(walk())
