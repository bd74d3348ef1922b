"""Learning value functions from simulated paths.

The drivers take a model and a query and return NumPy. The kernels under them are pure, for use
with `jit` and `vmap`.
"""

from jaxrare.stats.statuses import Status
from jaxrare.values.absorption import absorption_problem
from jaxrare.values.fitting import asymptotic_variance, fit_lstd, fit_shadow
from jaxrare.values.gradient_td import fit_td, td_init, td_step
from jaxrare.values.linear import (
    recursive_lstd_init,
    recursive_lstd_step,
    shadow_sums,
    value_sums,
    variance_sums,
)
from jaxrare.values.lstd import Fit, lstd_solve, lstd_sums
from jaxrare.values.runs import learning_curves
from jaxrare.values.stages import LearnedValues, learn_values
from jaxrare.values.tabular import (
    Rule,
    lanes_init,
    move_table,
    sample_paths,
    table_init,
    update_by_batch,
    update_by_path,
)
from jaxrare.values.walk import make_walk, sample_walk

__all__ = [
    "Fit",
    "LearnedValues",
    "Rule",
    "Status",
    "absorption_problem",
    "asymptotic_variance",
    "fit_lstd",
    "fit_shadow",
    "fit_td",
    "lanes_init",
    "learn_values",
    "learning_curves",
    "lstd_solve",
    "lstd_sums",
    "make_walk",
    "move_table",
    "recursive_lstd_init",
    "recursive_lstd_step",
    "sample_paths",
    "sample_walk",
    "shadow_sums",
    "table_init",
    "td_init",
    "td_step",
    "update_by_batch",
    "update_by_path",
    "value_sums",
    "variance_sums",
]
