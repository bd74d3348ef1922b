"""Pictures of results. Each function returns a matplotlib `Figure`, or draws on a given `ax`.

No backend is chosen and no `rcParams` are changed.
"""

from jaxrare.plots.landscape import values
from jaxrare.plots.panels import convergence, learning, modes, sensitivities, weights
from jaxrare.plots.sheet import overview
from jaxrare.plots.studies import curve, paths

__all__ = [
    "convergence",
    "curve",
    "learning",
    "modes",
    "overview",
    "paths",
    "sensitivities",
    "values",
    "weights",
]
