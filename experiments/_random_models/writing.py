"""A structure as a user would hand it over: as a PRISM file, or as a Python function."""

import tempfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax.numpy as jnp
from jax import Array

import jaxrare as jr
from experiments._random_models.structure import Command, Reward, Structure, Variable
from experiments._random_models.terms import Term


def _modules(structure: Structure) -> list[set[str]]:
    """The smallest groups of variables such that no command writes to two."""
    groups: list[set[str]] = []
    for command in structure.commands:
        written = set(command.updates)
        joined = written.union(*(group for group in groups if group & written))
        groups = [group for group in groups if not group & written] + [joined]
    return groups


def _declaration(variable: Variable) -> str:
    if variable.top == 1:
        return f"  {variable.name} : bool init {'true' if variable.start else 'false'};"
    return f"  {variable.name} : [0..{variable.top}] init {variable.start};"


def _command(command: Command, number: int, continuous: bool) -> str:
    head = f"  [{f'act{number}' if command.billed else ''}] {command.guard} ->"
    updates = " & ".join(f"({name}'={value})" for name, value in command.updates.items())
    if continuous:
        return f"{head} {command.rate} : {updates};"
    odds = command.rate
    return f"{head} {odds / (odds + 1)} : {updates} + 1/{odds + 1} : true;"


def _lines(structure: Structure, params: Mapping[str, float]) -> Iterator[str]:
    commands = list(enumerate(structure.commands))
    yield "ctmc" if structure.continuous else "dtmc"
    yield from (f"const double {name} = {value!r};" for name, value in params.items())
    for index, group in enumerate(_modules(structure)):
        yield f"module unit{index}"
        yield from (_declaration(v) for v in structure.variables if v.name in group)
        for number, command in commands:
            if group.issuperset(command.updates):
                yield _command(command, number, structure.continuous)
        yield "endmodule"
    yield from (f'label "{name}" = {label};' for name, label in structure.labels.items())
    for name, (state, move) in structure.rewards.items():
        yield f'rewards "{name}"\n  true : {state};'
        if move is not None:
            yield from (f"  [act{n}] true : {move};" for n, command in commands if command.billed)
        yield "endrewards"


def prism_text(structure: Structure, params: Mapping[str, float]) -> str:
    return "\n".join(_lines(structure, params)) + "\n"


def prism_model(structure: Structure, params: Mapping[str, float]) -> jr.EventModel:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "random.prism"
        path.write_text(prism_text(structure, params))
        model = jr.load(path)
    assert isinstance(model, jr.EventModel)
    return model


def python_model(structure: Structure, params: Mapping[str, float]) -> jr.EventModel:
    names = [variable.name for variable in structure.variables]
    billed = [command.billed for command in structure.commands] + [False]

    def events(x: Array, params: Any) -> tuple[Array, Array]:
        scope, successors = structure.scope(x) | params, []
        for command in structure.commands:
            y = x
            for name, value in command.updates.items():
                y = y.at[names.index(name)].set(jnp.asarray(value.value(scope, jnp), x.dtype))
            successors.append(y)
        rates = structure.rates(scope, jnp)
        if not structure.continuous:
            successors, rates = [*successors, x], [*rates, 1 - sum(rates)]
        return jnp.stack(successors), jnp.stack(rates)

    def function(value: Term) -> Callable[..., Array]:
        return lambda x, params=None: value.value(structure.scope(x) | (params or {}), jnp)

    def rewards(reward: Reward) -> jr.Rewards:
        if reward.move is None:
            return jr.Rewards(function(reward.state))
        bill = function(reward.move)
        return jr.Rewards(
            function(reward.state),
            lambda x, action, y, params: jnp.asarray(billed)[action] * bill(x, params),
        )

    return jr.EventModel(
        events,
        [variable.start for variable in structure.variables],
        dict(params),
        continuous=structure.continuous,
        variables=names,
        labels={name: function(label) for name, label in structure.labels.items()},
        rewards={name: rewards(reward) for name, reward in structure.rewards.items()},
    )
