"""What one call of `estimate` carries along: its options, random keys, clock and checkpoint."""

import json
import math
import time
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxrare.display.progress import Observer, Progress
from jaxrare.engine import hosts
from jaxrare.engine.noise import folded
from jaxrare.engine.outcome import Phase
from jaxrare.errors import InputError
from jaxrare.estimation.checkpoints import Checkpoint, Training, refusal
from jaxrare.estimation.identity import run_behaviour, run_identity
from jaxrare.estimation.result import Result, strict
from jaxrare.estimation.study import Study
from jaxrare.methods.options import Options
from jaxrare.methods.problem import Aim, Expectation, Precedent
from jaxrare.models.chain import Chain, Model
from jaxrare.models.event import EventModel
from jaxrare.models.fingerprints import model_fingerprint
from jaxrare.models.queries import ValueQuery
from jaxrare.proposals.learned import LearnedProposal
from jaxrare.proposals.learner import Iterate, ProposalLearner
from jaxrare.resources import OutOfTime, resources
from jaxrare.version import __version__

_LEARNING_SHARE = 0.65
_PREPARING_SHARE = 0.45


def _agree(identity: dict[str, str], options: Options) -> None:
    """Take the first process's seed, and refuse to go on unless all were asked the same."""
    asked = {
        **identity,
        "seed": None if options.seed_is_drawn else options.seed,
        "accuracy or path count": strict([options.rel_error, options.paths, options.confidence]),
        "time limit": strict(options.time_limit),
        "device count": options.devices,
        "choice of whether to checkpoint": options.checkpoint is None,
        "jaxrare version": __version__,
    }
    options.seed, first = json.loads(hosts.told(json.dumps([options.seed, asked]).encode()))
    with hosts.together():
        for name, value in asked.items():
            if first.get(name) != value:
                raise InputError(f"the {name} is not that of process 0; all must be asked the same")


class Session:
    """It is the `Run` that methods are given."""

    def __init__(
        self, options: Options, observer: Observer | None, study: Study | None = None
    ) -> None:
        self.options, self.study = options, study or Study()
        self.began = time.monotonic()
        self.setup_steps = 0
        """Those of pilot runs and of learning."""
        self.warnings: list[str] = []
        self.details: dict[str, Any] = {}
        self.prepared: dict[tuple[str, str], Any] = {}
        """By method and expectation, what the baseline built that a later selection can use."""
        self._preparing_until = _PREPARING_SHARE * (options.time_limit or math.inf)
        self.searches: dict[Expectation, Any] = {}
        self.earlier_searches = self.study.searches
        self.listed: Chain | None = None
        self.needs_graph = False
        """Whether the answer is compared with 0 or 1, which only a chain's graph can decide."""
        self.steepest: Any = 0.0
        """For each parameter, the largest slope of a log rate that a search has met."""
        self.checkpoint, self.precedent = Checkpoint(), Precedent()
        self.aim = Aim(options.rel_error or 0.05, options.paths)
        self.fingerprint: str | None = None
        self._observer = observer
        self._begun = 0

    def begin(self, model: Model, query: ValueQuery) -> None:
        """Agree on the run with any other hosts, and take up the checkpoint's progress."""
        options = self.options
        if options.checkpoint is None and jax.process_count() == 1:
            self.fingerprint = model_fingerprint(model)
            return
        with hosts.together():
            identity = run_identity(model, query, options)
        self.fingerprint = identity["model"]
        _agree(identity, options)
        if options.checkpoint is None:
            return
        behaviour = run_behaviour(model, query, options)
        checkpoint = Checkpoint.opened(options.checkpoint, identity, behaviour)
        if checkpoint.seed is not None:
            if checkpoint.seed != options.seed and not options.seed_is_drawn:
                raise refusal(options.checkpoint, f"a run with the seed {checkpoint.seed}")
            options.seed = checkpoint.seed
            self.details["resumed"] = {
                "learning_rounds": sum(each.iterate.rounds for each in checkpoint.trainings),
                "paths": checkpoint.totals.paths if checkpoint.totals else 0,
            }
        checkpoint.seed, self.checkpoint = options.seed, checkpoint
        self.precedent = checkpoint.precedent
        self.aim = checkpoint.first_aim = checkpoint.first_aim or self.aim
        if part := checkpoint.unconfirmed:
            self.sample_afresh(f"the checkpoint's {part} could not be shown to be this run's")

    @property
    def seconds(self) -> float:
        return time.monotonic() - self.began

    @property
    def left(self) -> float:
        return (self.options.time_limit or math.inf) - self.seconds

    @property
    def has_time(self) -> bool:
        """Whether more may be spent on finding a better way to sample."""
        return self.seconds < self._preparing_until

    @contextmanager
    def preparing_for(self, seconds: float) -> Iterator[None]:
        """Allow so many seconds for a second plan, which has its own share of them to prepare."""
        self._preparing_until = self.seconds + _PREPARING_SHARE * seconds
        with resources(seconds=seconds):
            yield

    @property
    def fixed_proposal(self) -> Any:
        """The user's proposal, if it is one to use as it is, and not one to learn on from."""
        return None if isinstance(self.options.proposal, LearnedProposal) else self.options.proposal

    def warm_start(self, name: str) -> dict[str, np.ndarray]:
        """What the user's learned proposal holds for the expectation of this name."""
        proposal = self.options.proposal
        return proposal.parts.get(name, {}) if isinstance(proposal, LearnedProposal) else {}

    def note_method(self, method: str, chosen: bool, reason: str) -> None:
        entry = {"method": method, "chosen": chosen, "reason": reason}
        others = [each for each in self.details.get("candidates", ()) if each["method"] != method]
        self.details["candidates"] = [*others, entry]

    def note_pilot(self, name: str, variation: float) -> None:
        """Add a pilot run to the expectation's learning curve, unless that is a learner's."""
        if not any(each.name == name for each in self.checkpoint.trainings[: self._begun]):
            curve = self.details.setdefault("learning", {}).setdefault(name, [])
            curve.append({"steps": self.setup_steps, "spread": variation})

    def stored_training(self, name: str) -> Iterate | None:
        """The checkpoint's iterate of this name, if it is yet to be taken up."""
        waiting = self.checkpoint.trainings[self._begun :]
        return next((each.iterate for each in waiting if each.name == name), None)

    def take_up_training(self, name: str) -> None:
        """Pass on from a finished iterate that is used as it is."""
        self.details.setdefault("learning", {})[name] = self.checkpoint.trainings[self._begun].curve
        self.setup_steps += self.checkpoint.trainings[self._begun].iterate.steps
        self._begun += 1

    def key(self, purpose: str) -> Array:
        """The key for one named use. Keys of different names are independent."""
        return folded(np.array(divmod(self.options.seed, 2**32)), zlib.crc32(purpose.encode()))

    def report(self, stage: str, text: str, fraction: float | None = None) -> None:
        if self._observer is not None:
            self._observer(Progress(stage, fraction, text))

    def observed(self, model: EventModel, lanes: Any) -> Any:
        """Snapshots of a pilot's `lanes`, once their steps are counted and any fault is raised."""
        if np.any(lanes.phase == Phase.FAULT):
            raise model.fault(lanes.state[lanes.phase == Phase.FAULT][0])
        self.setup_steps += int(lanes.steps[-1].sum())
        return lanes

    def sample_afresh(self, why: str) -> None:
        """Give up the checkpoint's samples, and say so."""
        kept = self.checkpoint.set_aside()
        self.details["resumed"]["paths"] = 0
        where = f"; the earlier paths are kept in {kept}" if kept else ""
        self.warnings.append(f"{why}, so sampling began afresh{where}")

    def learn(
        self,
        name: str,
        learner: ProposalLearner,
        is_stale: Callable[[Iterate], bool] | None = None,
        loss: str = "",
        pause: Callable[[Iterate], bool] | None = None,
    ) -> Iterate:
        """Run a learner to its end, or until it has had its share of the time that is left.

        It goes on from the checkpoint's iterate, unless that `is_stale`. If the checkpoint's paths
        must then go too, `loss` says why. Learning that comes to a `pause` is not kept.
        """
        trainings, place = self.checkpoint.trainings, self._begun
        self._begun += 1
        stored = trainings[place] if place < len(trainings) else None
        if stored and stored.name != name and pause:  # The stored run paused here.
            trainings, stored = trainings[:place], None
        if stored and stored.name != name:
            raise refusal(self.options.checkpoint, "a run that learned something else")
        if stored and is_stale and is_stale(stored.iterate):
            stored = None
            if loss and self.checkpoint.totals is not None:
                self.sample_afresh(loss)
        _, iterate, curve = stored or (name, learner.begin(), [])
        words = np.asarray(jax.random.key_data(self.key(f"learn {name}")))
        curves = self.details.setdefault("learning", {})
        curves[name] = curve
        until = self.seconds + _LEARNING_SHARE * self.left
        try:
            while not (iterate.done or (pause and pause(iterate))):
                known = f", variation {iterate.spread:.2g}" * (iterate.spread < math.inf)
                self.report("learning", f"{name}: round {iterate.rounds + 1}{known}")
                is_needed = getattr(learner, "needs_a_round", False) and not iterate.rounds
                with resources(seconds=math.inf if is_needed else until - self.seconds):
                    iterate = learner.improve(iterate, folded(words, iterate.rounds))
                curves[name] = [*curves[name], {"steps": iterate.steps, "spread": iterate.spread}]
                trainings[place:] = [Training(name, iterate, curves[name])]
                self.checkpoint.note_progress()
        except OutOfTime:
            self.warnings.append("the time limit cut learning short")
            # The next run learns on. It could not use what follows from an unfinished iterate.
            self.checkpoint.close()
        finally:
            self.setup_steps += iterate.steps
        is_paused = bool(pause and pause(iterate))
        trainings[place : place + 1] = [Training(name, iterate, curves[name])] * (not is_paused)
        self._begun -= is_paused
        return iterate

    def result(
        self, estimate: float, low: float, high: float, status: str, **fields: Any
    ) -> Result:
        """A result of this run. The `fields` replace what follows from the run and the ends."""
        options, size, half_width = (
            self.options,
            abs(estimate),
            max(high - estimate, estimate - low),
        )
        usual = {
            "log10_estimate": math.log10(size) if size else -math.inf,
            "rel_error": half_width / size if size else math.inf if half_width else 0.0,
            **{name: getattr(options, name) for name in ("confidence", "method", "seed")},
            **{name: getattr(self, name) for name in ("seconds", "warnings", "details")},
            "paths": 0,
            "steps": 0,
        }
        return Result(estimate, ci_low=low, ci_high=high, status=status, **usual | fields)
