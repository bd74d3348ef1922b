"""One question: choose a route, and run it to a budget."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxrare.display.progress import Observer
from jaxrare.errors import InputError, TooLargeError
from jaxrare.estimation.exactly import dropped_text, solve_exactly
from jaxrare.estimation.itdis import itdis
from jaxrare.estimation.judge.derivatives import with_unseen_slopes
from jaxrare.estimation.judge.extremes import with_range_noted
from jaxrare.estimation.judge.thresholds import with_verdict
from jaxrare.estimation.plan.enumerating import (
    check_question,
    effort_for,
    enumerated_if_small,
    time_for_solving,
)
from jaxrare.estimation.result import Result, strict
from jaxrare.estimation.sensitivities import Parameters, elasticities
from jaxrare.estimation.session import Session
from jaxrare.estimation.simulating import interrupted, simulate, unanswered
from jaxrare.estimation.study import Study
from jaxrare.formats.conditions import with_conditions_read
from jaxrare.formats.posing import warn_of_ignored_parts, warn_of_reading
from jaxrare.methods import METHODS
from jaxrare.methods.options import Options
from jaxrare.methods.tables.method import TableTooDear, TooStiffForScores
from jaxrare.models.audit import audit
from jaxrare.models.chain import Chain, Model
from jaxrare.models.event import EventModel
from jaxrare.models.fingerprints import model_fingerprint
from jaxrare.models.formulas import Compound, Recast, is_compound, needs_every_state
from jaxrare.models.parameters import check_model
from jaxrare.models.programs import tracing_once
from jaxrare.models.queries import LongRun, Query, Threshold, ValueQuery
from jaxrare.models.recasting import recast
from jaxrare.models.trees.tree import FaultTree
from jaxrare.notices import collecting
from jaxrare.resources import OutOfTime, resources


def parsed(model: Model | FaultTree, query: Query | str) -> Any:
    """The query itself, or the one that a property's text or name stands for."""
    if not isinstance(model, FaultTree):
        check_model(model)
    if isinstance(query, str):
        if model.parse_property is None:
            raise InputError("this model reads no properties; pass a query such as jr.Reach(...)")
        return model.parse_property(query)
    if not isinstance(query, Query | Compound | Recast):
        raise InputError(f"the query must be a property or a query such as jr.Reach; got {query!r}")
    return with_conditions_read(model, query)


def posed(model: Model, query: Query | str, varied: Any = None) -> tuple[Model, Any]:
    """The model, with any warnings about how the query was read, and the `parsed` query.

    `varied` names the parameters that will be differentiated by or swept; `True` is all of them.
    """
    with collecting() as noticed:
        question = parsed(model, query)
        if not isinstance(model, FaultTree):
            warn_of_reading(model, query, varied)
    return model.with_warnings(noticed), question


def value_query(model: Model | FaultTree, query: Query | str) -> ValueQuery:
    """The query without any threshold."""
    question = parsed(model, query)
    question = question.query if isinstance(question, Threshold) else question
    if is_compound(question) or isinstance(question, Recast):
        raise InputError(
            "this needs a property that is one P, S or R operator, with no reward bound"
        )
    return question


def _simulated(
    model: Model, query: ValueQuery, parameters: Parameters | None, session: Session
) -> Result:
    options = session.options
    seconds = (options.time_limit or math.inf) - session.seconds
    with resources(options.devices, seconds):
        with jax.enable_x64(options.precision == "float64"):
            if options.method == "itdis":
                return itdis(model, query, session)
            try:
                result = simulate(model, query, parameters, session)
            except TooStiffForScores:
                result = simulate(model, query, None, session)
        if parameters is None or (result.gradient and math.isnan(result.estimate)):
            return result
        result = with_unseen_slopes(result, model, query, parameters, session)
        return replace(result, seconds=session.seconds)


def _reduced(
    model: Model, query: ValueQuery, parameters: Parameters | None, session: Session
) -> Result | str:
    """The exact answer by the model's structure; or else what to add to the reason for sampling."""
    if isinstance(model, Chain) or session.options.method not in ("auto", "exact"):
        return ""
    from jaxrare.estimation.reduced.solving import solve_reduced  # A chain need not load it.

    check_question(model, query)
    if session.needs_graph or session.study.is_too_large(model, query):
        return ""
    try:
        with time_for_solving(session):
            return solve_reduced(model, query, parameters, session) or ""
    except TooLargeError as error:
        return f", and its structure does not give an exact answer: {error}"
    except OutOfTime:
        return ", and time ran out while its structure was analysed"


def _sliced(model: Model, query: ValueQuery, session: Session) -> tuple[Model, ValueQuery]:
    """Without the variables and moves that cannot matter, unless an option refers to them."""
    options = session.options
    given = options.gradient, options.max_steps, options.guide, options.distance, options.features
    if isinstance(model, Chain) or any(
        each is not None for each in (*given, session.fixed_proposal)
    ):
        return model, query
    if session.precedent.runs_as_written or (options.proposal and options.proposal.fits(model)):
        return model, query
    from jaxrare.estimation.reduced.slicing import slice_of

    with resources(seconds=session.left):
        smaller, query = slice_of(model, query)
    if smaller is not model:
        session.details["reductions"] = [dropped_text(model, len(smaller.variables))]
    return smaller, query


def _solved_or_simulated(given: Model, query: ValueQuery, session: Session) -> Result:
    """Solve the model, by its structure or as it stands, if that pays. Otherwise simulate it."""
    options = session.options
    parameters = None if options.gradient is None else Parameters.chosen(given, options.gradient)
    _check_proposal(query, session)
    if isinstance(reduced := _reduced(given, query, parameters, session), Result):
        return reduced
    if not isinstance(given, Chain) and not session.precedent.runs_as_written:
        from jaxrare.estimation.reduced.slicing import with_sets_in_layers

        query = with_sets_in_layers(given, query)
    model = enumerated_if_small(given, query, session)
    session.listed = model if isinstance(model, Chain) else None
    why_not = f"enumerating and solving the states would cost more than sampling{reduced}"
    if options.method not in ("auto", "exact"):
        why_not = "the options ask for sampling"
    elif isinstance(model, Chain):
        try:
            with time_for_solving(session):
                effort = effort_for(model.size, session)
                return solve_exactly(model, query, parameters, effort, session)
        except (TooLargeError, OutOfTime):
            if options.method == "exact":
                raise
    session.note_method("exact", False, why_not)
    if options.method == "auto":
        options.method = "simulate"
    try:
        return _simulated(*_sliced(model, query, session), parameters, session)
    except TableTooDear:
        session.note_method("table", False, "the values of the enumerated states did not settle")
    return _simulated(given, query, parameters, session)


def _check_proposal(query: ValueQuery, session: Session) -> None:
    """Refuse a proposal that is to be used as it is, where it cannot be."""
    method = session.options.method
    if session.fixed_proposal is None:
        return
    if method in METHODS and METHODS[method].is_automatic:
        raise InputError(f"the method {method!r} starts only from an earlier result.proposal")
    if isinstance(query, LongRun) and method != "itdis":
        raise InputError("a fixed proposal cannot apply to a long-run average; leave it out")


def _with_delays(model: EventModel, query: ValueQuery, session: Session) -> Result:
    from jaxrare.estimation.delays import sampling, solving  # Other models need not load them.

    options, why_not = session.options, "the options ask for sampling"
    parameters = None if options.gradient is None else Parameters.chosen(model, options.gradient)
    sampling.check_options(query, session)
    check_question(model, query)
    if options.method in ("auto", "exact"):
        try:
            with time_for_solving(session):
                return solving.solve_with_delays(model, query, parameters, session)
        except (TooLargeError, OutOfTime) as error:
            if options.method == "exact":
                raise
            options.method, why_not = "simulate", str(error) or "time ran out while it was solved"
    session.note_method("exact", False, why_not)
    result = _simulated(model, query, parameters and sampling.with_scores(parameters), session)
    return sampling.with_unknown_slopes(result, parameters) if parameters else result


def _of_paths(model: Model, query: ValueQuery, session: Session) -> Result:
    session.begin(model, query)
    if isinstance(model, EventModel) and model.delays:
        result = _with_delays(model, query, session)
    else:
        result = _solved_or_simulated(model, query, session)
    if not session.study.interrupted:
        with suppress(KeyboardInterrupt):
            result.warnings.extend(audit(model, query, session.listed, session.options.precision))
    return result


def _answer_one(model: Any, question: Query, session: Session) -> Result:
    asked = value_query(model, question)
    try:
        if session.study.interrupted:  # An earlier part of the same property was.
            raise KeyboardInterrupt
        session.needs_graph = isinstance(question, Threshold) and question.bound in (0, 1)
        if isinstance(model, FaultTree):
            from jaxrare.estimation.trees.answering import answer_tree  # A chain need not load it.

            result = answer_tree(model, asked, session, partial(_of_paths, session=session))
            session.fingerprint = model.fingerprint
        else:
            result = _of_paths(model, asked, session)
    except KeyboardInterrupt:
        session.study.interrupted = True
        result = interrupted(unanswered(asked).bounds, session)
    except OutOfTime:
        result = _out_of_time(asked, session)
    finally:
        session.checkpoint.close()
    result = replace(result, fingerprint=session.fingerprint)
    result = with_range_noted(result)
    if result.gradient and model.source and isinstance(model.source.params, Mapping):
        result.details["elasticities"] = strict(elasticities(result, model.source.params))
    if session.checkpoint.failure:
        result.warnings.append(session.checkpoint.failure)
    if isinstance(question, Threshold):
        return with_verdict(result, question, session.listed)
    return result


def _out_of_time(query: Any, session: Session) -> Result:
    why = f"the time limit of {session.options.time_limit:g} s ended the run before any answer"
    return replace(
        interrupted(unanswered(query).bounds, session), warnings=[why, *session.warnings]
    )


def answer(
    model: Any,
    question: Any,
    options: Options,
    observer: Observer | None,
    study: Study | None = None,
) -> Result:
    """`estimate`, once its options are checked and its question is parsed."""
    session = Session(options, observer, study)
    with collecting() as noticed, tracing_once():
        if isinstance(model, FaultTree):
            result = _about_tree(model, question, observer, session)
        elif is_compound(question):
            warn_of_ignored_parts(model, question)
            result = _answer_compound(model, question, observer, session)
        else:
            warn_of_ignored_parts(model, question)
            result = _answer_one(*recast(model, question), session)
    result.warnings[:] = dict.fromkeys([*result.warnings, *model.warnings, *noticed])
    return result


def _answer_compound(
    model: Model, question: Any, observer: Observer | None, session: Session
) -> Result:
    from jaxrare.estimation.combining import combine
    from jaxrare.estimation.nested import solve_everywhere

    is_drawn = getattr(model, "start_probabilities", None) is not None
    if not needs_every_state(question) and (is_drawn or len(model.event_model.starts[0]) == 1):
        each = partial(answer, model, observer=observer, study=session.study)
        result = combine(model, question, each, session)
    else:
        try:
            with resources(seconds=session.left):
                result = solve_everywhere(model, question, session)
        except OutOfTime:
            result = _out_of_time(question, session)
    return replace(result, fingerprint=model_fingerprint(model))


def _about_tree(
    tree: FaultTree, question: Any, observer: Observer | None, session: Session
) -> Result:
    from jaxrare.estimation.combining import combine

    if not is_compound(question):
        return _answer_one(tree, question, session)
    if needs_every_state(question):
        raise InputError(
            "filters and nested properties need a Markov model, which this tree is not"
        )
    each = partial(answer, tree, observer=observer, study=session.study)
    # Arithmetic on answers reads no state, so any model will do for their start.
    return replace(combine(Chain(np.eye(1)), question, each, session), fingerprint=tree.fingerprint)
