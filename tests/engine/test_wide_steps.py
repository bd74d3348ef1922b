"""Steps that touch only what a move changes give what the dense ones would."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrare as jr
from experiments import _parts
from jaxrare.analysis.partition import LEFT_OUT, Partition
from jaxrare.engine import successors
from jaxrare.engine.choice import invert
from jaxrare.engine.scores import ParameterSlopes
from jaxrare.models.changes import changes_of
from jaxrare.models.dynamics import Dynamics
from jaxrare.models.task import Task
from tests.support import is_right

SIZE = 14
EYE, PLACES = np.eye(SIZE, dtype=np.int32), np.arange(SIZE)
WRITINGS = {
    "sum": (lambda x: x + jnp.concatenate([EYE, -EYE]), 1),
    "passing on": (lambda x: x - EYE + np.roll(EYE, 1, axis=1), 2),
    "where": (lambda x: jnp.where(jnp.eye(SIZE, dtype=bool), 1 - x, x), 1),
    "product": (lambda x: x + EYE * (1 - 2 * x), 1),
    "xor": (lambda x: x ^ EYE, 1),
    "scatter": (lambda x: jnp.tile(x, (SIZE, 1)).at[PLACES, PLACES].add(2), 1),
    "twice in one place": (lambda x: x.at[np.array([3, 3])].add(1)[None], 1),
    "vmap": (lambda x: jax.vmap(lambda i: x.at[i].set(x[0]))(PLACES), 1),
    "stack": (lambda x: jnp.stack([x.at[2].set(5).at[7].add(-1), x]), 2),
    "clipped": (lambda x: jnp.clip(x + EYE, 0, 2), SIZE),
    "reversed": (lambda x: x[::-1] + EYE, SIZE),
    "by columns": (lambda x: x[:, None] + EYE, SIZE),
    "by the state": (lambda x: x.at[x[0]].add(1)[None], SIZE),
    "halved": (lambda x: (x + EYE) // 2, SIZE),
    "as truth": (lambda x: (x + EYE).astype(bool).astype(jnp.int32), SIZE),
}


def dynamics_of(write):
    return Dynamics(None, lambda x, _: (write(x), jnp.ones(len(write(x)))), True)


@pytest.mark.parametrize("name", WRITINGS)
def test_changes_hold_however_the_successors_are_written(name):
    write, width = WRITINGS[name]
    dynamics = dynamics_of(write)
    changes = changes_of(dynamics, SIZE)
    assert changes.variables.shape[1] == width
    assert (changes.increments is not None) == (name in ("sum", "passing on", "scatter"))

    def chosen(x):
        moves = dynamics.moves(x)
        step = jax.vmap(lambda move: successors.successor(changes, x, moves, move, True))
        return step(jnp.arange(len(moves.rates))), moves.successors

    states = np.random.default_rng(0).integers(4, size=(8, SIZE), dtype=np.int32)
    np.testing.assert_array_equal(*jax.jit(jax.vmap(chosen))(states))


@pytest.mark.parametrize("name", ["passing on", "stack"])
@pytest.mark.parametrize("parts", [False, True])
def test_cells_from_differences_are_those_of_whole_states(name, parts):
    random, dynamics = np.random.default_rng(1), dynamics_of(WRITINGS[name][0])
    packing = np.eye(SIZE, dtype=np.float32)
    packing[[1, 2, 6], [0, 0, 7]] = 5, 25, 1
    cells = Partition(random.integers(LEFT_OUT, 3, SIZE, np.int32), (), packing if parts else None)

    def both(x):
        moves = dynamics.moves(x)
        states = jnp.concatenate([x[None], moves.successors])
        differences = successors.differences(changes_of(dynamics, SIZE), x, moves)
        return [cells.words(states, d)[0] for d in (None, differences)]

    whole, sparse = jax.jit(jax.vmap(both))(random.integers(1, 4, (8, SIZE), np.int32))
    np.testing.assert_array_equal(whole, sparse)


PARTS = {
    "two states": "d# : bool; [f#] !d# -> a*(#+1) : (d#'=true); [r#] d# -> 2 : (d#'=false);",
    "stages": "d# : [0..2]; [f#] d#<2 -> a/(d#+1) : (d#'=d#+1); [] d#=2 -> 3 : (d#'=0);"
    "[] d#=1 -> 0.5 : (d#'=0); [] d#=0 -> 0.1 : (d#'=2);",
    "a shared crew": "d# : [0..1]; [] d#=0 & n<3 -> a : (d#'=1)&(n'=n+1);"
    "[] d#>0 & n>0 & mod(3, d#)=0 -> 1/d#/n : (d#'=0)&(n'=n-1);",
    "a dead state": "d# : [0..2]; [] d#=0 & d0=0 -> a : (d#'=1); [] d#=1 -> a+n : (d#'=2);",
    "out of range": "d# : [0..1]; [] d#=0 -> a : (d#'=1); [] d#=1 -> a : (d#'=n);",
}


@pytest.mark.parametrize("part", PARTS)
def test_a_files_regrouped_moves_are_fewer_and_the_same(tmp_path, part):
    modules = (f"module m# {PARTS[part]} endmodule".replace("#", str(n)) for n in range(SIZE))
    text = "\n".join(["ctmc const double a = 0.25; global n : [0..3];", *modules])
    (tmp_path / "parts.sm").write_text(text)
    model, random = jr.load(tmp_path / "parts.sm"), np.random.default_rng(0)
    tops = [4 if name == "n" else 2 + ("[0..2]" in text) for name in model.variables]
    states = random.integers(0, tops, (24, len(tops)), np.int32)
    listed, regrouped = (
        np.concatenate([moves.successors, np.stack(moves[1:], axis=-1)], axis=-1)
        for each in (model.dynamics, model.dynamics.regrouped)
        for moves in [jax.jit(jax.vmap(each.moves))(states)]
    )
    assert 2 * regrouped.shape[1] == listed.shape[1]
    for pair in zip(listed, regrouped, strict=True):
        rows = [sorted(np.nan_to_num(own[own[:, -2] != 0], nan=-1).tolist()) for own in pair]
        np.testing.assert_allclose(*rows, rtol=1e-14)


def test_one_move_that_computes_every_variable_from_a_long_sum(tmp_path):
    names = [f"v{n}" for n in range(30)]
    terms = [f"({a}>1?1:0)" if n % 3 else a for n, a in enumerate(names)]
    (tmp_path / "turn.sm").write_text(
        f"ctmc formula all = {'+'.join(terms)}; module m "
        + "".join(f"{name} : [0..99];" for name in names)
        + "[] true -> 1+all : "
        + "&".join(f"({name}'=mod(all+{n},7))" for n, name in enumerate(names))
        + '; endmodule label "even" = mod(all,2)=0;'
    )
    model = jr.load(tmp_path / "turn.sm")
    for x in np.random.default_rng(0).integers(0, 4, (4, 30), np.int32):
        total, moves = np.where(np.arange(30) % 3, x > 1, x).sum(), model.dynamics.moves(x)
        assert moves.successors.tolist() == [((total + np.arange(30)) % 7).tolist()]
        assert moves.rates.tolist() == [1 + total] and model.labels["even"](x) == (total % 2 == 0)


@pytest.mark.parametrize("width", [25, 40, 97])
def test_a_draw_among_many_moves_inverts_their_law(width):
    random = np.random.default_rng(width)
    weights = np.float32(random.integers(1, 9, width) * (random.random(width) < 0.4))
    fractions = np.float32([0, *(np.arange(weights.sum()) + 0.5) / weights.sum(), 1])
    picks = np.asarray(jax.jit(jax.vmap(invert, (None, 0)))(weights, fractions))
    assert np.bincount(picks[1:-1], minlength=width).tolist() == weights.tolist()
    assert weights[picks].all()


@pytest.mark.slow
def test_plain_paths_of_many_parts_and_their_gradient(tmp_path):
    """The first failure among independent parts comes at the sum of their rates."""
    rates = _parts.failure_rates(30, 0.5)
    (tmp_path / "parts.sm").write_text(_parts.prism_text(rates, 1))
    model = jr.load(tmp_path / "parts.sm")
    query = jr.Reach(lambda x: x[::2].sum() >= 1, within=2.0)
    result = jr.estimate(model, query, method="naive", paths=360_000, gradient=True, seed=0)
    safe = np.exp(-2 * rates[::2].sum())
    assert is_right(result, 1 - safe)
    for part in range(30):
        truth = 2 * safe * (part % 2 == 0)
        assert is_right(result.gradient[f"fail{part}"], truth, 0.05, scale=2 * safe)


def test_a_negative_rate_among_many_is_a_fault():
    def events(x, params):
        return x + np.eye(30, dtype=int), jnp.ones(30).at[17].set(1 - 2.0 * (x[17] > 0))

    with pytest.raises(jr.InputError, match="event 17 has the rate -1"):
        model, query = jr.EventModel(events, [0] * 30), jr.Reach(lambda x: x[17] > 5)
        jr.estimate(model, query, method="naive", paths=100, seed=0)


@pytest.mark.parametrize("loops", [False, True])
def test_a_pullback_agrees_with_the_jacobian_beside_an_infinite_slope(loops):
    def events(x, rates):
        if loops:
            rates = jax.lax.while_loop(lambda r: r[0] < 4, lambda r: 2 * r, rates)
        return x + np.eye(6, dtype=int), jnp.where(x > 0, rates**2 / x, 0)

    dynamics, slopes = Dynamics(np.arange(1.0, 7), events, True), ParameterSlopes(None)
    x, factors = jnp.array([0, 1, 2, 0, 3, 1]), jnp.array([0.0, 2, -1, 0, 0, 3])
    expected = slopes.jacobian(dynamics, Task(), x)[0] @ factors
    found = jax.jit(lambda x: slopes(dynamics, Task(), x)(factors))(x)
    assert np.isfinite(expected).all() and np.any(expected)
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_a_new_seed_start_bound_or_parameter_compiles_nothing(caplog):
    def ask(seed=0, start=1, within=5.0, arrival=1.0):
        model = jr.EventModel(queue.events, [start], queue.params).with_params(arrival=arrival)
        query = jr.Reach(queue.labels["full"], within=within)
        return jr.estimate(model, query, method="simulate", seed=seed)

    queue = jr.families.mm1(1.0, 2.0, 12)
    with jax.log_compiles():
        ask()
        assert "Compiling" in caplog.text
        caplog.clear()
        assert ask(seed=1, start=3, within=4.0, arrival=0.9).status == "ok"
    assert "Compiling" not in caplog.text
