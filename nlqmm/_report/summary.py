"""What a summary and a repr say about a fit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import zip_longest
from typing import TYPE_CHECKING

import numpy as np

from nlqmm._checks import check_alpha
from nlqmm._core.layout import parameter
from nlqmm._inference.results.view import FitView
from nlqmm._report import wording
from nlqmm._report.exports import Style
from nlqmm._report.formats import escape
from nlqmm._report.formats.digits import confidence, number, probability, short
from nlqmm._report.formats.document import Document
from nlqmm._report.formats.table import Cell, CellTable, Row, numeric
from nlqmm._report.full_model import error_table, serial_table
from nlqmm._report.responses import ResponseFit, responses_of
from nlqmm._report.variability import variations

if TYPE_CHECKING:
    from nlqmm._report.formats.sheet import Summary

_STRUCTURES = {
    "diag": "independent",
    "full": "unstructured covariance",
    "identity": "independent with one variance",
    "compound": "compound symmetry",
    "blocked": "correlated within blocks",
}


def summarize(results: Sequence[FitView], alpha: float = 0.05) -> Summary:
    """Summarise one fit, or the levels of one model."""
    from nlqmm._report.formats.sheet import Summary

    return Summary(partial(_laid_out, results, check_alpha(alpha)))


def _laid_out(results: Sequence[FitView], alpha: float, style: Style) -> Document:
    # First, because it may run the bootstrap that the heading and the notes describe.
    coefficients = _coefficients(results, alpha, style)
    tables = [_heading(results, alpha), coefficients]
    notes = _by_level(results, [wording.notes(res) for res in results])
    if results[0].model.random_names:
        table, meanings = _random_effects(results, alpha, style)
        tables.append(table)
        notes += meanings
    responses = responses_of(results[0])
    if len(responses) > 1:
        tables.append(_responses(responses))
    if results[0].fit.estimate.has_learnt_errors:
        tables += [error_table(results[0], each) for each in responses]
    elif len(results) > 1:
        tables.append(_levels(results))
        notes.append("Log-likelihood, AIC and BIC cannot be compared across levels.")
    tables += [serial_table(results[0], r, alpha) for r in responses if r.model.problem.serial]
    if results[0].estimator.likelihood is None:
        notes.append(
            "This method's log-likelihood, AIC and BIC depend on its smoothing. To choose between "
            "models, use those of the default method."
        )
    return Document(tables, notes)


def describe(results: Sequence[FitView]) -> str:
    """Show the estimates of a fit, or of several levels, without computing anything."""
    about, table = _description(results)
    return "\n".join([*map(escape.plain, about), table.to_text()])


def describe_html(results: Sequence[FitView]) -> str:
    """Show the same in a notebook, with the random effects' SDs. It never runs the bootstrap."""
    (title, *about), table = _description(results)
    sds = [
        [
            Cell(f"SD({name})"),
            *(numeric(number(res.fit.estimate.cov[i, i] ** 0.5)) for res in results),
        ]
        for i, name in enumerate(results[0].model.random_names)
    ]
    table = replace(table, blocks=[*table.blocks, sds] if sds else table.blocks)
    return Document([table], [*about, "summary() adds standard errors and notes."], title).to_html()


def _description(results: Sequence[FitView]) -> tuple[list[str], CellTable]:
    first, model = results[0], results[0].model
    size = f"{first.nobs} rows"
    if model.group is not None:
        size += f" in {first.ngroups} clusters of {model.group}"
    rows = [
        [Cell(name), *(numeric(number(res.params[name])) for res in results)]
        for name in model.fixed_names
    ]
    header = [Cell(), *map(wording.level_cell, results)]
    table = CellTable("l" + "r" * len(results), [rows], header)
    stopped = [[] if res.converged else [f"Not converged. {res.message}"] for res in results]
    about = [
        f"{wording.title(first)} ({first.method})",
        *wording.formulas(first),
        *wording.equations(first),
        size,
        *_by_level(results, stopped),
    ]
    return about, table


def _heading(results: Sequence[FitView], alpha: float) -> CellTable:
    first, model = results[0], results[0].model
    about = {
        "Where": "; ".join(f"{k} = {v}" for k, v in model.arguments.get("where", {}).items()),
        "Estimator": f"{first.method}: {wording.algorithm(first)}",
        "Curve": first.estimator.meaning,
        "Random effects": "none",
    }
    if model.random_names:
        structure = f"{_STRUCTURES[model.covariance]}; " if len(model.random_names) > 1 else ""
        law = f"{model.problem.effects_law.label}; " if "effects" in model.arguments else ""
        about["Random effects"] = f"{law}{structure}predicted by {first.estimator.effects}s"

    left = {"Dep. Variable": Cell(model.response)}
    if first.tau is not None and len(results) == 1:
        left["Quantile (tau)"] = numeric(short(first.tau))
    left["No. Observations"] = numeric(str(first.nobs))
    left["Rows Dropped"] = numeric(str(model.n_dropped))
    for side, word in ((1, "Below"), (-1, "Above")):
        if count := np.count_nonzero(model.problem.sides == side):
            left[f"Censored {word}"] = numeric(str(count))
    right = _statistics(first) if len(results) == 1 or first.fit.estimate.shares_full_model else {}
    if right and not all(res.converged for res in results):
        right["Converged"] = Cell("No", bold=True)
    if model.group is not None:
        sizes = model.problem.sizes
        half = left if right else right
        half["Group"] = Cell(str(model.group))
        if model.problem.nesting:
            half["No. Outer Groups"] = numeric(str(model.problem.n_units))
        half["No. Clusters"] = numeric(str(first.ngroups))
        half["Cluster Size"] = Cell(" to ".join(map(str, np.unique([sizes.min(), sizes.max()]))))
    if model.weights is not None:
        left["Weights"] = Cell(str(model.weights))
    pairs = [
        [*a, *b]
        for a, b in zip_longest(_labelled(left), _labelled(right), fillvalue=[Cell(), Cell()])
    ]

    df = _common_df(results)
    tests = f"t tests on {'their own' if df is None else short(df)} degrees of freedom"
    sources = _by_level(results, [[wording.errors_source(res)] for res in results])
    inference = _listed("Std. Errors", sources)
    inference += _listed("Inference", [f"{tests}; {confidence(alpha)} {first.interval} intervals"])
    prose = _labelled({label: Cell(text) for label, text in about.items() if text})
    prose[:0] = _listed("Formula", wording.formulas(first)) + _listed(
        "Equations", wording.equations(first)
    )
    return CellTable("lrlr", [prose, pairs, inference], title=f"{wording.title(first)} Results")


def _common_df(results: Sequence[FitView]) -> float | None:
    """Return the degrees of freedom, unless the coefficients differ in them."""
    distinct = np.unique([res.sampling.each_df for res in results])
    return float(distinct[0]) if len(distinct) == 1 else None


def _responses(responses: Sequence[ResponseFit]) -> CellTable:
    """Count the rows of each of several responses."""
    rows = []
    for key, model, *_ in responses:
        problem = model.problem
        clusters = "" if model.group is None else len(problem.sizes)
        counts = len(problem.y), clusters, np.count_nonzero(problem.sides)
        rows.append([Cell(key), Cell(model.response), *(numeric(str(each)) for each in counts)])
    header = [Cell(text) for text in ("", "left side", "rows", "clusters", "censored")]
    return CellTable("llrrr", [rows], header, "Responses")


def _statistics(result: FitView) -> dict[str, Cell]:
    cells = {
        "Log-Likelihood": numeric(f"{result.llf:.3f}"),
        "AIC": numeric(f"{result.aic:.3f}"),
        "BIC": numeric(f"{result.bic:.3f}"),
    }
    # Errors that are learnt have a table of their own.
    for response in () if result.fit.estimate.has_learnt_errors else responses_of(result):
        cells[response.named(response.scale_name)] = numeric(number(response.estimate.scale))
        for name, value in response.own_extra.items():
            label = parameter(name).label
            cells[response.named(label if "[" in name else label.title())] = numeric(number(value))
    cells["Converged"] = Cell("Yes") if result.converged else Cell("No", bold=True)
    if result.nodes is not None:
        cells["Nodes"] = numeric(str(result.nodes))
    if result.integration_error is not None:
        cells["Integration Error"] = numeric(number(result.integration_error, 2))
    return cells


def kept_coefficients(results: Sequence[FitView], style: Style) -> list[str]:
    """Name the coefficients to show. Those of each of the curves' parameters stay together."""
    owner = {
        name: parameter
        for model in (result.model for result in results)
        for parameter, at in zip(model.curve.parameters, model.problem.fixed_slices, strict=True)
        for name in model.fixed_names[at]
    }
    parameters = list(owner.values())
    names = sorted(owner, key=lambda name: parameters.index(owner[name]))
    return [names[at] for at in style.kept([(name, owner[name]) for name in names])]


def _coefficients(results: Sequence[FitView], alpha: float, style: Style) -> CellTable:
    names, blocks = kept_coefficients(results, style), []
    sides = {"lower": f"[{short(alpha / 2)}", "upper": f"{short(1 - alpha / 2)}]"}
    sides = {} if style.intervals is False else sides
    own_df = _common_df(results) is None
    for res in results:
        params, se, t, p, ends = res.params, res.bse, res.tvalues, res.pvalues, res.conf_int(alpha)
        df = dict(zip(res.model.fixed_names, res.sampling.each_df, strict=True))
        rows = _subheading(res, results)
        for name in names:
            texts = [style.number(params[name], se=se[name]), style.number(se[name])]
            texts += [f"{df[name]:.1f}"] * own_df
            texts += [style.number(t[name], 3), probability(p[name])]
            texts += [style.number(ends.at[name, side], se=se[name]) for side in sides]
            rows.append([Cell(name), *map(numeric, texts)])
        blocks.append(rows)
    texts = ["", "coef", "std err", *["df"] * own_df, "t", "P>|t|", *sides.values()]
    header = [Cell(text) for text in texts]
    return CellTable("l" + "r" * (len(header) - 1), blocks, header, "Fixed Effects")


def _random_effects(
    results: Sequence[FitView], alpha: float, style: Style
) -> tuple[CellTable, list[str]]:
    """Tabulate the variances and SDs, or the measure that the user chose, and say what it is."""
    names, pairs = results[0].model.random_names, results[0].model.correlated_pairs
    partners = sorted({j for j, _ in pairs})
    chosen = style.variability or ("sd" if style.intervals else None)
    blocks, notes = [], []
    for res in results:
        cov, rows = res.fit.estimate.cov, _subheading(res, results)
        found, own = variations(res, chosen or "variance", alpha if style.intervals else None)
        notes.append(own)
        for i, (measure, name, values) in enumerate(found):
            texts = [*map(style.number, values if chosen else [cov[i, i], math.sqrt(cov[i, i])])]
            texts += [correlation(cov, i, j) if (j, i) in pairs else "" for j in partners]
            rows.append([Cell(f"{measure}({name})" if chosen else name), *map(numeric, texts)])
        blocks.append(rows)
    header = ["", "estimate"] if chosen else ["", "variance", "std dev"]
    if style.intervals:
        header += [f"[{short(alpha / 2)}", f"{short(1 - alpha / 2)}]"]
    header += [f"corr {names[j]}" for j in partners]
    table = CellTable("l" + "r" * (len(header) - 1), blocks, [*map(Cell, header)], "Random Effects")
    return table, _by_level(results, notes)


def correlation(cov: np.ndarray, i: int, j: int, decimals: int = 3) -> str:
    """Write the correlation of two random effects, which a zero variance leaves undefined."""
    spread = math.sqrt(cov[i, i]) * math.sqrt(cov[j, j])
    return number(cov[i, j] / spread if spread else math.nan, decimals)


def _levels(results: Sequence[FitView]) -> CellTable:
    columns = [_statistics(res) for res in results]
    rows = [
        [Cell(label), *(column.get(label, Cell()) for column in columns)] for label in columns[0]
    ]
    header = [Cell(), *map(wording.level_cell, results)]
    title = "Fit at Each Level"
    return CellTable("l" + "r" * len(results), [rows], header, title)


def _subheading(result: FitView, results: Sequence[FitView]) -> list[Row]:
    return [[wording.level_cell(result, bold=True)]] if len(results) > 1 else []


def _labelled(cells: dict[str, Cell]) -> list[list[Cell]]:
    return [[Cell(f"{label}:"), cell] for label, cell in cells.items()]


def _listed(label: str, texts: Sequence[str]) -> list[list[Cell]]:
    """Make a row for each text, with the label on the first."""
    return [[Cell("" if at else f"{label}:"), Cell(text)] for at, text in enumerate(texts)]


def _by_level(results: Sequence[FitView], remarks: Sequence[Sequence[str]]) -> list[str]:
    return wording.attribute([wording.level(res) for res in results], remarks)
