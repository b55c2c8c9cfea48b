"""Findings as a file holds them: a ``kind``, whole numbers, one text, and other numbers."""

from collections.abc import Sequence
from dataclasses import Field, fields
from typing import Any

from nlqmm._core import findings
from nlqmm._core.findings import Finding
from nlqmm._core.problem import Problem

KINDS: dict[str, type[Finding]] = {
    "zero_variance": findings.ZeroVariance,
    "perfect_correlation": findings.PerfectCorrelation,
    "collapsed": findings.Collapsed,
    "confounded": findings.Confounded,
    "unidentified": findings.Undetermined,
    "coincident": findings.Coincident,
    "far_origin": findings.FarOrigin,
    "at_bound": findings.AtBound,
    "rival": findings.Rival,
    "reversed": findings.Reversed,
    "mirror": findings.MirrorImage,
    "flipped": findings.Flipped,
    "thin_tail": findings.ThinTail,
    "outlier": findings.Outlier,
    "misfit": findings.Misfit,
    "several_peaks": findings.SeveralPeaks,
    "rough_integral": findings.RoughIntegral,
    "fallback": findings.Fallback,
    "beyond_limits": findings.BeyondLimits,
    "missed_level": findings.MissedLevel,
    "ties": findings.Ties,
    "two_values": findings.TwoValues,
    "uneven_scatter": findings.UnevenScatter,
    "few_rows": findings.FewRows,
}


def dump_finding(finding: Finding) -> dict[str, Any]:
    """Sort a finding's fields by their types."""
    kind = next(name for name, each in KINDS.items() if each is type(finding))
    entry: dict[str, Any] = {"kind": kind, "index": [], "detail": "", "values": []}
    if finding.of:
        entry["of"] = finding.of
    for field in _own_fields(type(finding)):
        value = getattr(finding, field.name)
        parts = value if isinstance(value, tuple) else (value,)
        if field.type is str:
            entry["detail"] = value
        elif field.type in (int, tuple[int, ...]):
            entry["index"] += parts
        else:
            entry["values"] += map(float, parts)
    return entry


def _own_fields(kind: type[Finding]) -> list[Field[Any]]:
    return [field for field in fields(kind) if not field.kw_only]


def load_finding(
    kind: str,
    index: tuple[int, ...],
    detail: str,
    values: Sequence[float],
    problem: Problem,
    of: object = "",
) -> Finding | None:
    """Return the finding that `dump_finding` sorted so, or None if it cannot be one."""
    owners = [part for part in problem.by_response if part.name == of]
    if of != "" and not owners:
        return None
    problem = owners[0].problem if owners else problem
    sizes = {"coefficients": problem.p, "effects": problem.q, "row": len(problem.y)}
    found: list[Any] = []
    for field in _own_fields(KINDS[kind]):
        if field.type is str:
            found.append(detail)
        elif field.type in (int, tuple[int, ...]):
            outside = any(at >= sizes.get(field.name, 2**31) for at in index)
            if outside or (field.type is int and len(index) != 1):
                return None
            found.append(index[0] if field.type is int else index)
        elif field.type == tuple[float, ...]:
            if len(values) != len(index):
                return None
            found.append(tuple(values))
        elif values:
            found.append(bool(values[0]) if field.type is bool else values[0])
            values = values[1:]
        else:
            return None
    return KINDS[kind](*found, of=str(of))
