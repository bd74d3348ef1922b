"""The fault tree behind a model, and a question as one about that tree."""

from dataclasses import replace
from typing import Any

from jaxrare.errors import InputError
from jaxrare.estimation.answering import value_query
from jaxrare.estimation.trees.questions import usual_query
from jaxrare.models.event import EventModel
from jaxrare.models.queries import SETS, ValueQuery
from jaxrare.models.trees.tree import FaultTree


def is_tree(model: Any) -> bool:
    structure = model.structure if isinstance(model, EventModel) else None
    return isinstance(model, FaultTree) or bool(structure and structure.tree)


def tree_of(model: Any, purpose: str) -> FaultTree:
    """The model itself, or what a Galileo tree's reader made of it, at the model's parameters."""
    if isinstance(model, FaultTree):
        return model
    if not is_tree(model):
        raise InputError(f"{purpose} needs a fault tree, from a Galileo, Open-PSA or Storm file")
    tree = model.structure.tree()
    own = model.structure.delays
    if (model.delays and model.delays.by_action) != (own and own.by_action):
        tree = replace(tree, is_dynamic=True)  # Its laws are no longer those of the file.
    changed = {n: float(v) for n, v in (model.params or {}).items() if v != tree.params.get(n, v)}
    return tree.with_params(changed) if changed else tree


def tree_query(model: Any, tree: FaultTree, query: Any) -> ValueQuery:
    """With no query, it is the usual one. One that the model has parsed is known by its labels."""
    if query is None:
        return usual_query(tree)
    if isinstance(query, ValueQuery) and model is not tree:
        names = {id(holds): name for name, holds in model.labels.items()}
        sets = {key: names.get(id(getattr(query, key, None))) for key in (*SETS, "reward")}
        query = replace(query, **{key: name for key, name in sets.items() if name})
    return value_query(tree, query)
