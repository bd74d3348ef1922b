"""Ready-made models, for `from jaxrare.families import mm1`."""

from jaxrare.models.families import *  # noqa: F403
from jaxrare.models.families import __all__ as __all__
