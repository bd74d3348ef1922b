"""What a run has learned and sampled so far, and the file that keeps it.

Learning goes by numbered rounds and sampling by numbered batches, each with a key of its own. So
a run that goes on from any stored moment does exactly what an unbroken one would have done.
"""

import os
import shutil
import time
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxrare import archives
from jaxrare.engine import hosts
from jaxrare.errors import InputError
from jaxrare.estimation.identity import behaves_alike, has_gained_parameters
from jaxrare.estimation.result import current_versions, strict
from jaxrare.estimation.totals import RunningTotals
from jaxrare.methods.problem import Aim, Precedent
from jaxrare.proposals.learner import Iterate
from jaxrare.stats.tally import Tally
from jaxrare.version import __version__

FORMAT_VERSION = 4
FILE_NAME = "checkpoint.zip"
SECONDS_BETWEEN_WRITES = 1.0
_MOST_SHARE_OF_TIME = 0.05
_VERSION_3 = Precedent(has_baseline=False)
_VERSION_2 = _VERSION_3._replace(without=("diagram",), runs_as_written=True)
_VERSION_1 = _VERSION_2._replace(resampled_from=0.6, regenerates_at_state=True)
_PRECEDENTS = {1: _VERSION_1, 2: _VERSION_2, 3: _VERSION_3}
"""For each earlier version of the format, how a run that began in it goes on."""


class Training(NamedTuple):
    """One learner's latest iterate, and the curve that led to it."""

    name: str
    iterate: Iterate
    curve: list[dict[str, Any]]


def _packed(prefix: str, record: Any) -> dict[str, np.ndarray]:
    """A dataclass's numbers as arrays, which unlike JSON hold infinities."""
    names = [part.name for part in fields(record) if part.name != "arrays"]
    return {f"{prefix}/{name}": np.asarray(getattr(record, name)) for name in names}


def _unpacked(prefix: str, kind: Any, arrays: dict[str, np.ndarray]) -> Any:
    found = {f.name: arrays[f"{prefix}/{f.name}"] for f in fields(kind) if f.name != "arrays"}
    return kind(**{name: array if array.ndim else array.item() for name, array in found.items()})


@dataclass
class Checkpoint:
    """A run's progress. With no `path` nothing is written."""

    path: Path | None = None
    identity: dict[str, str] = field(default_factory=dict)
    behaviour: dict[str, np.ndarray] = field(default_factory=dict)
    unconfirmed: str | None = None
    """A part of the identity that may or may not be that of the stored run."""
    seed: int | None = None
    trainings: list[Training] = field(default_factory=list)
    totals: RunningTotals | None = None
    sampled: str = ""
    """A digest of the totals' estimators, then the number of each that has been replaced."""
    aim: list[Any] = field(default_factory=list)
    """The accuracy and path count for which the totals' round was sized."""
    first_aim: Aim | None = None
    listing: str | None = None
    """The run's states: "needed" ones listed, "none" listed, or "all" listed if they are few."""
    versions: dict[str, str] = field(default_factory=current_versions)
    """Of the software that drew the first of its paths."""
    began_in: int = FORMAT_VERSION
    """The version of the format in which the run was first stored."""
    failure: str | None = None
    """Why the latest write failed, if it did."""
    _changed: bool = False
    _due: float = 0.0

    @property
    def precedent(self) -> Precedent:
        return _PRECEDENTS.get(self.began_in, Precedent())

    @classmethod
    def opened(
        cls, folder: str | os.PathLike[str], identity: dict, behaviour: dict
    ) -> "Checkpoint":
        """The progress in `folder`, if any. Only the first process reads and writes the file."""
        path, content = Path(folder) / FILE_NAME, b""
        with hosts.together():
            if hosts.is_first():
                content = _read(path)
        checkpoint = cls(path if hosts.is_first() else None, identity, behaviour)
        if content := hosts.told(content):
            checkpoint._restore(path, content)
        if hosts.is_first():
            archives.remove_drafts(path)
        return checkpoint

    def _restore(self, path: Path, content: bytes) -> None:
        header, arrays = archives.read_archive(path, "checkpoint", FORMAT_VERSION, content)
        with archives.damage_named(path, "checkpoint"):
            behaviour = {k.partition(":")[2]: a for k, a in arrays.items() if k.startswith("does:")}
            retraced = [part for part, now in self.identity.items() if header["run"][part] != now]
            # Version 1 has hashes alone, and those of another JAX cannot be compared.
            blind = header["version"] == 1 and header["versions"]["jax"] != jax.__version__
            is_older = header["versions"]["jaxrare"] != __version__
            is_reread = is_older and has_gained_parameters(behaviour, self.behaviour)
            for part in retraced:
                alike = behaves_alike(part, self.behaviour if blind else behaviour, self.behaviour)
                if alike is False and not (is_reread and part in ("model", "question")):
                    raise refusal(path, f"another {part}")
                self.unconfirmed = part if blind or not alike else self.unconfirmed
            self.seed, self.listing = int(header["seed"]), header.get("listing", "all")
            # In version 2, only a run that began in version 1 has the listing "all".
            self.began_in = int(header.get("began in", 1 if self.listing == "all" else 2))
            self.first_aim = Aim(*header["first aim"]) if header.get("first aim") else None
            for number, training in enumerate(header["courses"]):
                kept = {
                    key.replace("marks", "history"): arrays[f"lesson/{number}/arrays/{key}"]
                    for key in training["arrays"]  # Version 1 had the first name.
                }
                iterate = replace(_unpacked(f"lesson/{number}", Iterate, arrays), arrays=kept)
                self.trainings.append(Training(training["name"], iterate, training["curve"]))
            networks = all(
                {"parameters", "pilots"} & t.iterate.arrays.keys() for t in self.trainings
            )
            if self.unconfirmed or (retraced and not networks):
                self.trainings = []  # Tables go by the order in which states were listed.
            if stored := header["ledger"]:
                streams = range(len(stored["pending"]))
                self.totals = RunningTotals(
                    [_unpacked(f"tally/{n}", Tally, arrays) for n in streams], **stored
                )
                self.sampled, self.aim = header["sampled"], header["aim"]
                self.versions = header["versions"]

    def _write(self, path: Path) -> None:
        arrays = {f"does:{name}": signature for name, signature in self.behaviour.items()}
        for number, (_, iterate, _) in enumerate(self.trainings):
            arrays |= _packed(f"lesson/{number}", iterate)
            arrays |= {f"lesson/{number}/arrays/{key}": a for key, a in iterate.arrays.items()}
        for number, tally in enumerate(self.totals.tallies if self.totals else ()):
            arrays |= _packed(f"tally/{number}", tally)
        header = {
            "versions": self.versions,
            "run": self.identity,
            "seed": self.seed,
            "courses": [
                {"name": name, "arrays": list(iterate.arrays), "curve": curve}
                for name, iterate, curve in self.trainings
            ],
            "ledger": self.totals
            and {k: v for k, v in vars(self.totals).items() if k != "tallies"},
            "sampled": self.sampled,
            "aim": self.aim,
            "first aim": self.first_aim and list(self.first_aim),
            "listing": self.listing,
            "began in": self.began_in,
        }
        archives.write_archive(path, "checkpoint", FORMAT_VERSION, strict(header), arrays)

    def set_aside(self) -> Path | None:
        """Give up the totals. Returns where a copy of the file that holds them has been put."""
        self.totals, self.versions = None, current_versions()
        if self.path is None:
            return None
        copy = self.path.with_name(f"earlier-{self.sampled[:8]}-{FILE_NAME}")
        try:
            shutil.copyfile(self.path, copy)
        except OSError as error:
            raise InputError(
                f"cannot keep the earlier paths in {copy}: {error.strerror}"
            ) from error
        return copy

    def note_progress(self) -> None:
        """Write, if enough time has passed since the last write."""
        self._changed = True
        if time.monotonic() >= self._due:
            self.flush()

    def flush(self) -> None:
        """Write what is new. A failure leaves the last file as it was, and the run goes on."""
        if self.path is None or not self._changed:
            return
        began = time.monotonic()
        try:
            self._write(self.path)
            self._changed, self.failure = False, None
        except OSError as error:
            self.failure = (
                f"the latest progress could not be written to {self.path} "
                f"({error.strerror or error}); a later run would resume from before it"
            )
        now = time.monotonic()
        self._due = now + max(SECONDS_BETWEEN_WRITES, (now - began) / _MOST_SHARE_OF_TIME)

    def close(self) -> None:
        """Write what is new, and nothing after that."""
        self.flush()
        self.path = None


def refusal(path: str | os.PathLike[str], origin: str) -> InputError:
    return InputError(
        f"the checkpoint {path} is from {origin}; it is left as it was, so choose another folder "
        "or delete it"
    )


def _read(path: Path) -> bytes:
    """The file's bytes, or none if it does not exist, once it is certain that it can be written."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        cause = "it is a file" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"cannot use {path.parent} as a checkpoint's folder: {cause}") from error
    archives.check_writable(path)
    with archives.damage_named(path, "checkpoint"), suppress(FileNotFoundError):
        if content := path.read_bytes():
            return content
        raise ValueError("it is empty")
    return b""
