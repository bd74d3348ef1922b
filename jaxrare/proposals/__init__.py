"""Changes of measure: making them, learning them and checking them."""

from jaxrare.proposals.check import check_proposal
from jaxrare.proposals.cross_entropy import (
    cross_entropy_proposal,
    cross_entropy_sums,
    cross_entropy_update,
)
from jaxrare.proposals.efficiency import divergence_growth, sample_efficiency
from jaxrare.proposals.parekh_walrand import parekh_walrand
from jaxrare.proposals.tilting import most_likely_path_proposal, zero_variance_proposal

__all__ = [
    "check_proposal",
    "cross_entropy_proposal",
    "cross_entropy_sums",
    "cross_entropy_update",
    "divergence_growth",
    "most_likely_path_proposal",
    "parekh_walrand",
    "sample_efficiency",
    "zero_variance_proposal",
]
