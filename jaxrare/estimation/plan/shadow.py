"""A long-run average with a learned shadow function as its control variate.

The drift of any function h has a long-run average of zero, so adding it to the reward changes only
the variance. A pilot run fits h to the features, and fresh cycles then average the sum.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxrare.estimation.plan.formulas import Plan
from jaxrare.models.functions import feature_function
from jaxrare.models.queries import LongRun, Rewards
from jaxrare.stats.intervals import Term
from jaxrare.values.fitting import fit_shadow
from jaxrare.values.lstd import Fit
from jaxrare.values.walk import make_walk

_PILOT_STEPS = 4_000_000
_BUMP = 1e-6
"""A perfect fit would leave only rounding error, of which no interval can be made. So h is raised
at home by this share of a step's reward, which adds a little well-behaved noise and no bias."""


def _controlled(planner: Any, query: LongRun, psi: Any, fit: Fit, home: Any) -> Rewards:
    """The reward plus the shadow function's drift, less the pilot's estimate of the average."""
    model, centre = planner.model, fit.average or 0.0
    dynamics = model.event_model.dynamics
    bump = _BUMP * abs(centre) / (float(dynamics.moves(jnp.asarray(home)).rates.sum()) or 1)

    def shadow(x: Array) -> Array:
        return (jnp.sum(psi(x) * fit.theta) + bump * jnp.all(x == home))[None]

    return planner.with_drift(model.rewards_of(query.reward), shadow, centre)


def shadow_plan(planner: Any, query: LongRun) -> Plan:
    """A `Planner`'s long-run plan, for the controlled reward if the features save any variance."""
    model, session, options = planner.model, planner.session, planner.session.options
    psi = feature_function(model, options.features)
    plain = planner.long_run(query)
    if not plain.expectations:
        return plain
    homes = (part.start for part in plain.expectations if part.start is not None)
    home = next(homes, make_walk(model, query).home)
    session.report("learning", "fitting the shadow function")
    seed = int(jax.random.key_data(session.key("shadow"))[0])
    fit = fit_shadow(model, query, options.features, home=home, steps=_PILOT_STEPS, seed=seed)
    session.setup_steps += fit.steps
    useful = fit.status != "diverged" and (fit.variance_ratio or 0) > 1
    ratio = min(fit.variance_ratio or 1, round(_BUMP**-2)) if useful else 1.0
    session.details["shadow"] = {"theta": (useful * fit.theta).tolist(), "variance_ratio": ratio}
    if useful:
        plan = planner.long_run(LongRun(_controlled(planner, query, psi, fit, home)))
        units = [term for term in plan.terms if term.divides] or [Term(1.0, {})]
        centre = [Term((fit.average or 0.0) * unit.coefficient, unit.powers) for unit in units]
        plan = replace(plan, terms=plan.terms + centre, bounds=plain.bounds)
    else:
        why = fit.remedy or "they saved no variance in the pilot run"
        session.warnings.append(f"the features were not used as a control variate: {why}")
        plan = plain
    expectations = [replace(part, rare=part.rare and not useful) for part in plan.expectations]
    return replace(plan, expectations=expectations)
