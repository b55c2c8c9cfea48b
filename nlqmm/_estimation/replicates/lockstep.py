"""Run the climbs of several resamples together, so that one pass over the data serves them all.

On small data a pass spends most of its time between numpy's calls, and so costs little more for
twenty resamples than for one. Each climb is written for one resample, as a generator: where it
needs its objective it yields a `Question`, and it is sent the answer.
"""

from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeAlias, TypeVar

from nlqmm._errors import NlqmmError
from nlqmm._estimation.numerics.attempts import attempt
from nlqmm._typing import Array

Value = TypeVar("Value")

# While this share of a pass's subjects still ask, the rest cost less than a new layout would.
_STILL_ASKING = 0.75


class Question(NamedTuple):
    """A request for the objective of some ``subject``, such as a resample, at θ."""

    subject: Any
    theta: Array


Routine: TypeAlias = Generator[Question, Any, Value]
Pass: TypeAlias = Callable[[Sequence[Array]], Sequence[Any]]
"""From a θ for each of some subjects to their answers."""


def in_lockstep(
    routines: Sequence[Routine[Value]], pass_for: Callable[[tuple[Any, ...]], Pass]
) -> list[Value | NlqmmError]:
    """Return each routine's result, or the error that ended it.

    ``pass_for`` lays out some subjects for a pass.
    """
    results: dict[int, Any] = {}
    answers: dict[int, Any] = dict.fromkeys(range(len(routines)))
    thetas: dict[Any, Array] = {}  # the latest of each subject that is laid out
    while answers:
        results |= {k: _resumed(routines[k], answer) for k, answer in answers.items()}
        asking = {k: results[k] for k in answers if isinstance(results[k], Question)}
        if not (asked := dict(asking.values())):
            break
        if asked.keys() - thetas.keys() or len(asked) < _STILL_ASKING * len(thetas):
            evaluate, thetas = pass_for(tuple(asked)), {}
        thetas |= asked
        found = attempt(evaluate, list(thetas.values()))
        if isinstance(found, NlqmmError):
            results |= dict.fromkeys(asking, found)
            break
        by_subject = dict(zip(thetas, found, strict=True))
        answers = {k: by_subject[question.subject] for k, question in asking.items()}
    return [results[k] for k in range(len(routines))]


def _resumed(routine: Routine[Value], answer: Any) -> Question | Value | NlqmmError:
    """Send a routine its answer, and return its next question, its result or its error."""
    try:
        return attempt(routine.send, answer)
    except StopIteration as end:
        result: Value = end.value
        return result
