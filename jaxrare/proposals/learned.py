"""A learned proposal, and its file."""

import os
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxrare.archives import read_archive, write_archive

FORMAT_VERSION = 3
"""From version 2 a part may hold a product form's loads, and from 3 an ensemble's network.
Earlier versions need no migration."""


@dataclass(frozen=True, eq=False, repr=False)
class LearnedProposal:
    """What `simulate` learned. As `proposal=`, it is where learning starts on a nearby model."""

    parts: dict[str, dict[str, np.ndarray]]
    """For each quantity that was simulated, its guide's arrays."""

    def __repr__(self) -> str:
        return f"<LearnedProposal for {', '.join(self.parts)}>"

    @property
    def is_network(self) -> bool:
        """Whether it is a function of the state vector, and not a table of states."""
        return any({"parameters", "stride", "loads"} & part.keys() for part in self.parts.values())

    def fits(self, model: Any) -> bool:
        """Whether its states have all of an event model's variables, and not a slice of them."""
        states = (
            own[key] for own in self.parts.values() for key in own.keys() & {"start", "states"}
        )
        return all(each.shape[-1] == len(model.variables) for each in states)

    def save(self, path: str | os.PathLike[str]) -> None:
        arrays = {
            f"{name}/{key}": a for name, part in self.parts.items() for key, a in part.items()
        }
        write_archive(path, "proposal", FORMAT_VERSION, {}, arrays)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "LearnedProposal":
        parts: dict[str, dict[str, np.ndarray]] = {}
        for label, array in read_archive(path, "proposal", FORMAT_VERSION)[1].items():
            name, _, key = label.rpartition("/")
            parts.setdefault(name, {})[key] = array
        return cls(parts)
