"""Tests of the terms of the fixed effects, which do not depend on how factors are coded."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from nlqmm._checks import check_choice
from nlqmm._design.matrices import ParameterColumns
from nlqmm._design.model import BuiltModel
from nlqmm._design.terms.encoders import Encoder, Factor
from nlqmm._design.terms.formulaic_compat import Product
from nlqmm._inference.estimands.small_samples import LinearModel
from nlqmm._inference.intervals.wald import joint_tests
from nlqmm._inference.notes.note import joined
from nlqmm._inference.results.view import FitView
from nlqmm._typing import Array

_CORRECTED = (
    "The p-value is that of the corrected F. It and df_denom allow for the number of clusters that "
    "each test rests on."
)
_MEANINGS = {
    2: "Type 2 tests: each term is tested after all the others but the interactions that hold it.",
    3: "Type 3 tests: each term is averaged over the levels of the other factors, with equal "
    "weights, and over the fitted rows' values of numeric terms.",
}


class CodedTerm(NamedTuple):
    """One term of a parameter's ``block``: its ``products``, and its ``positions`` in β."""

    block: ParameterColumns
    start: int
    products: list[Product]
    positions: list[int]

    @property
    def variables(self) -> frozenset[int]:
        """The block's numbers for the variables in it."""
        return frozenset(at for product in self.products for at, _ in product)

    def lies_in(self, other: "CodedTerm") -> bool:
        """Tell whether the other is an interaction that holds it, or it is the intercept."""
        return self.start == other.start and self.variables < other.variables


def term_tests(view: FitView, kind: int | None) -> tuple[pd.DataFrame, list[str]]:
    """Return an F test of each term, and sentences that say what is tested."""
    model, terms = view.model, _terms(view.model)
    kind = None if kind is None else check_choice("type", kind, (2, 3))
    sampling, eye = view.sampling, np.eye(model.problem.p)
    view.warn_about(sampling, model.fixed_names)
    if kind is None:
        matrices = {label: eye[term.positions] for label, term in terms.items()}
        return joint_tests(sampling, matrices, "joint test"), list(_baselines(terms))

    linear = LinearModel(view)
    if kind == 2:
        cov = linear.root @ linear.root.T if sampling.resampled else sampling.covariance()
        matrices = {label: _after_others(term, terms, cov) for label, term in terms.items()}
    else:
        values = model.design.reduced(effects=False, scatter=False).read(model.data, [])[1]
        matrices = {label: _averaged(term, view, values) for label, term in terms.items()}
    corrections = [linear.joint_correction(each) for each in matrices.values()]
    inflation, df = np.hstack(corrections)
    table = joint_tests(sampling, matrices, "joint test", df.tolist())
    if not sampling.resampled:
        if not model.problem.q:
            return table, [_MEANINGS[kind]]
        inflation = inflation * (1 - model.problem.p / model.problem.total)  # nlme has done so much
    corrected = table["statistic"] / inflation.clip(1)
    table.insert(1, "corrected", corrected)
    table["pvalue"] = special.fdtrc(table["df_num"], table["df_denom"], corrected)
    return table, [_MEANINGS[kind], _CORRECTED]


def _terms(model: BuiltModel) -> dict[str, CodedTerm]:
    """Find the block and the products behind each of the model's terms."""
    owner = {at: label for label, positions in model.terms.items() for at in positions}
    found: dict[str, CodedTerm] = {}
    for block, own in zip(model.design.fixed, model.problem.fixed_slices, strict=True):
        at = own.start
        for product in block.products:
            label = owner[at]
            term = found.setdefault(label, CodedTerm(block, own.start, [], model.terms[label]))
            term.products.append(product)
            at += ParameterColumns(block.encoders, (product,)).width
    return found


def _baselines(terms: dict[str, CodedTerm]) -> Iterator[str]:
    """Say at which levels of other variables the coefficients of each term hold."""
    found = []
    for label, term in terms.items():
        wider = [other.variables for other in terms.values() if term.lies_in(other)]
        others = sorted(frozenset().union(*wider) - term.variables)
        if term.variables and others:
            places = [_baseline(term.block.encoders[at]) for at in others]
            found.append(f"{label} at {joined(places)}")
    if found:
        yield (
            "A term that is also in an interaction is tested at the baseline of the other terms: "
            f"{'; '.join(found)}. For main effects averaged over them, pass type=3."
        )


def _baseline(encoder: Encoder) -> str:
    label = encoder.variable.label
    if not isinstance(encoder, Factor):
        return f"{label} = 0"
    codes = np.arange(len(encoder.levels))
    at_zero = ~encoder.columns(codes, True).any(axis=1)
    if not at_zero.any():
        return f"the average over {label}"
    name = encoder.names(False)[encoder.columns(codes, False)[at_zero.argmax()].argmax()]
    return f"{label} = {name[len(label) + 1 : -1]}"


def _after_others(term: CodedTerm, terms: dict[str, CodedTerm], cov: Array) -> Array:
    """Return the term's coefficients (r, p) as they would be without the terms that hold it."""
    wider = [at for other in terms.values() if term.lies_in(other) for at in other.positions]
    matrix = np.eye(len(cov))[term.positions]
    if wider and np.isfinite(cov).all():
        sd = np.sqrt(np.diag(cov)[wider]).clip(1e-150)
        scaled = cov[np.ix_(wider, wider)] / np.outer(sd, sd)
        slopes = np.linalg.lstsq(
            scaled, cov[np.ix_(wider, term.positions)] / sd[:, None], rcond=None
        )
        matrix[:, wider] = -slopes[0].T / sd
    return matrix


def _averaged(term: CodedTerm, view: FitView, values: dict[str, Array]) -> Array:
    """Return the term's effect (r, p), averaged over the variables that are not in it.

    A term whose margins are left out of the model, as A:B is in A/B, stands for those too.
    """
    model, block = view.model, term.block
    positions = slice(term.start, term.start + block.width)
    fitted = model.to_user(view.analysis.influence.rows_with(positions))
    weights = model.to_user(model.problem.row_weights)[fitted]
    parts = {
        at: _Margins.of(encoder, values[encoder.variable.label][fitted], weights)
        for at, encoder in block.encoders.items()
    }
    effects = set()
    for product in term.products:
        whole = [
            at for at, reduced in product if block.encoders[at].spans_intercept and not reduced
        ]
        for size in range(len(whole) + 1):
            effects |= {frozenset(dict(product)) - set(gone) for gone in combinations(whole, size)}
    rows = [_effect(block, parts, sorted(effect)) for effect in sorted(effects, key=sorted)]
    matrix = np.zeros((sum(map(len, rows)), model.problem.p))
    matrix[:, positions] = np.vstack(rows)
    return matrix


class _Margins(NamedTuple):
    """The means (1, k) and the contrasts (r, k) of a variable's columns, whole and reduced."""

    means: dict[bool, Array]
    contrasts: dict[bool, Array]

    @classmethod
    def of(cls, encoder: Encoder, values: Array, weights: Array) -> "_Margins":
        distinct, rows = np.unique(values, return_inverse=True)
        whole = 1.0 * encoder.columns(distinct, False)
        reduced = 1.0 * encoder.columns(distinct, encoder.spans_intercept)
        shares = np.bincount(rows, weights) / weights.sum()
        if isinstance(encoder, Factor):
            shares = whole @ (1 / whole.sum(axis=0)) / whole.shape[1]
        columns = {False: whole, True: reduced}
        means = {key: shares[None] @ each for key, each in columns.items()}
        basis = np.linalg.qr(reduced - reduced.mean(axis=0))[0].T
        return cls(
            means, {key: basis @ (each - each.mean(axis=0)) for key, each in columns.items()}
        )


def _effect(block: ParameterColumns, parts: dict[int, _Margins], effect: list[int]) -> Array:
    """Return the contrasts in some variables of a block's columns, averaged over the others."""
    sizes = [len(parts[at].contrasts[True]) for at in effect]
    found: list[Array] = []
    for product in block.products:
        if not set(effect) <= set(dict(product)):
            found.append(
                np.zeros((int(np.prod(sizes)), ParameterColumns(block.encoders, (product,)).width))
            )
            continue
        factors = [
            (parts[at].contrasts if at in effect else parts[at].means)[reduced]
            for at, reduced in product
        ]
        # As in the columns, the product's first variable varies fastest. The rows need one order.
        matrix: Array = np.ones((1, 1))
        for factor in factors:
            matrix = np.kron(factor, matrix)
        order = [at for at, _ in reversed(product) if at in effect]
        shaped = matrix.reshape(*(sizes[effect.index(at)] for at in order), -1)
        found.append(shaped.transpose(*np.argsort(order), len(order)).reshape(matrix.shape))
    return np.hstack(found)
