"""The way to sample one quantity, by the method that was asked for."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

from jaxrare.errors import InputError
from jaxrare.estimation.quantities import Quantity, Stream
from jaxrare.estimation.sensitivities import Parameters
from jaxrare.estimation.session import Session
from jaxrare.models.queries import ValueQuery

SPLITTING_POPULATION = 2048


@dataclass(eq=False)
class Streams(ABC):
    """Subclasses build them for a chain, and for a model whose states are never listed."""

    model: Any
    query: ValueQuery
    quantity: Quantity
    parameters: Parameters | None
    session: Session
    keeps_states: bool = False
    """Whether the caller will look at the states of the paths."""

    @abstractmethod
    def naive(self) -> Stream: ...

    @abstractmethod
    def splitting(self) -> Stream: ...

    @abstractmethod
    def with_users_proposal(self) -> Stream: ...

    @abstractmethod
    def learned(self) -> Stream: ...

    def cross_entropy(self) -> Stream:
        raise InputError(
            "the method 'ce' keeps a table of moves, and this model is too large to enumerate; "
            "use 'simulate'"
        )

    def known_value(self) -> float | None:
        """Zero or one, if that can be proved."""
        return None

    def note_slopes(self) -> None:
        """Keep whatever the judging of derivatives cannot find out later."""
        return

    def stream(self) -> Stream:
        method, quantity = self.session.options.method, self.quantity
        if quantity.stream is not None:
            return quantity.stream
        if method == "naive" or not quantity.rare or quantity.plain:
            return self.naive()
        if method == "ce":
            return self.cross_entropy()
        if method == "splitting":
            return self.splitting() if quantity.has_target else self.naive()
        return self.with_users_proposal() if self.session.has_fixed_proposal else self.learned()
