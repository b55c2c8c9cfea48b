"""The caveats on whether a quantile curve lies at its level, in words."""

from collections.abc import Callable

from nlqmm._core.records import Flag
from nlqmm._design.model import BuiltModel
from nlqmm._inference.notes import Note

_REMEDY = 'method="calibrated" allows for this.'


def _beyond_limits(model: BuiltModel, flag: Flag) -> Note:
    return Note(
        f"The curve lies beyond a limit of measurement at {flag.values[0]:.0%} of the rows. There "
        "it rests on the model of the errors, and not on measured values."
    )


def _ties(model: BuiltModel, flag: Flag) -> Note:
    value, share = flag.values
    return Note(
        f"The curve sits on tied responses: {model.response} is exactly {value:g} in {share:.0%} "
        "of the rows. The quantile does not change smoothly there, so standard errors and "
        "p-values are unreliable. For counts, consider adding uniform noise between 0 and 1."
    )


def _uneven_scatter(model: BuiltModel, flag: Flag) -> Note:
    # A round figure, so that the levels of one model share the note.
    times = next(each for each in (10, 3, 1.5, 1) if flag.values[0] > each)
    return Note(
        f"The scatter about the curve is more than {times} times as wide in one part of "
        "it as in another, but this method takes it to be constant. The curve can then miss its "
        f"level, and the variances can be far too large. {_REMEDY}"
    )


def _few_rows(model: BuiltModel, flag: Flag) -> Note:
    return Note(
        f"With about {flag.values[0]:.0f} rows a cluster, the random effects take up part of the "
        "errors, which pulls a curve this far from the median toward it and biases the variances. "
        f"More clusters do not cure that. {_REMEDY}"
    )


LEVEL_NOTES: dict[str, Callable[[BuiltModel, Flag], Note]] = {
    "beyond_limits": _beyond_limits,
    "ties": _ties,
    "uneven_scatter": _uneven_scatter,
    "few_rows": _few_rows,
}
