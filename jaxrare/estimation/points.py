"""Many questions in turn. One that fails, or an interrupt, loses none that are done."""

import copy
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from jaxrare.digests import digest
from jaxrare.errors import HostError, InputError
from jaxrare.estimation.answering import answer
from jaxrare.estimation.options import Options
from jaxrare.estimation.result import Result
from jaxrare.estimation.session import Observer, Progress, Session
from jaxrare.estimation.simulating import interrupted
from jaxrare.estimation.study import Study
from jaxrare.models.chain import Model

NOT_BEGUN = "the study was interrupted before this point"


class Point(NamedTuple):
    name: str
    posed: Callable[[Study], tuple[Model, Any]]
    """Gives the model and the parsed question, once its turn has come."""

    @classmethod
    def of(cls, name: str, model: Model, question: Any) -> "Point":
        return cls(name, lambda study: (model, question))


def _unanswered(options: Options, status: str, why: str) -> Result:
    nothing = interrupted((-math.inf, math.inf), Session(options, None))
    return replace(nothing, status=status, warnings=[why])


def _report(observer: Observer, name: str, done: int, count: int, update: Progress) -> None:
    text = f"{done + 1} of {count}, {name}: {update.text}"
    observer(Progress("study", (done + (update.fraction or 0)) / count, text))


def answer_each(
    points: Sequence[Point], options: Options, observer: Observer | None
) -> list[Result]:
    """A point that fails is `unreliable`, with no estimate. If all fail, that is an error."""
    study, results, errors = Study(), [], []
    for done, point in enumerate(points):
        own = copy.copy(options)
        if options.checkpoint is not None:
            # A point that resumes must find what it found before, whichever others have run.
            study, own.checkpoint = Study(), Path(options.checkpoint, digest(point.name)[:16])
        report = observer and partial(_report, observer, point.name, done, len(points))
        try:
            results.append(answer(*point.posed(study), own, report, study))
        except KeyboardInterrupt:
            break
        except HostError:
            raise
        except Exception as error:
            errors.append(error)
            cause = str(error) if isinstance(error, InputError) else repr(error)
            results.append(_unanswered(options, "unreliable", f"no answer: {cause}"))
        if study.interrupted:
            break
    if errors and len(errors) == len(points):
        raise errors[0]
    return results + [_unanswered(options, "budget", NOT_BEGUN) for _ in points[len(results) :]]
