"""Whether the data determine the fixed effects."""

from dataclasses import replace

import numpy as np

from nlqmm._core.errors.loss import normal_check
from nlqmm._core.errors.residual_sds import residual_sds
from nlqmm._core.findings import Coincident, FarOrigin, Undetermined
from nlqmm._core.problem import Problem
from nlqmm._core.records import Estimate
from nlqmm._errors import EstimationError, SpecificationError
from nlqmm._estimation.numerics.bounds import holding, on_bound
from nlqmm._estimation.numerics.two_levels import build_working
from nlqmm._estimation.numerics.units import Units
from nlqmm._typing import Array

RUN_OFF = 5.0  # a `drift` after which a coefficient may have run off
_EXTREME = 1e145  # a slope or a coefficient whose square is near the end of the floating point


class Unidentified(SpecificationError):
    """The data cannot tell the fixed effects at ``index`` apart."""

    def __init__(self, index: tuple[int, ...]) -> None:
        super().__init__(index)
        self.index = index

    def __str__(self) -> str:
        return "The data cannot tell some of the coefficients apart."


def unidentified(problem: Problem, beta: Array) -> tuple[int, ...]:
    """Return the coefficients in which the Jacobian is singular at β (p,) and all around it.

    A singularity at one point may be an accident of that point, such as a zero amplitude.
    """
    index = _dependent(problem, problem.linearise(beta)[1])
    rng = np.random.default_rng(0)
    for size in (0.05, 0.3, 0.3, 1.0, 1.0):
        if not index:
            break
        nearby = np.where(beta == 0, 1e-3, beta) * np.exp(size * rng.standard_normal(len(beta)))
        jac_beta = problem.linearise(nearby)[1]
        if np.isfinite(jac_beta).all():
            index = tuple(k for k in _dependent(problem, jac_beta) if k in index)
    return index


def undetermined(problem: Problem, estimate: Estimate, tau: float | None) -> tuple[int, ...]:
    """Return the coefficients that the data barely determine at an estimate."""
    found = weak_coefficients(problem, estimate, tau)
    return found.coefficients if isinstance(found, Undetermined) else ()


def weak_coefficients(
    problem: Problem, estimate: Estimate, tau: float | None
) -> Undetermined | FarOrigin | None:
    """Find coefficients that the data barely determine, or that only a far origin makes vague."""
    beta, u = estimate.beta, estimate.effects[problem.cluster]
    if (held := on_bound(problem, beta)).any():
        others, free = np.flatnonzero(~held).tolist(), replace(estimate, beta=beta[~held])
        found = weak_coefficients(holding(problem, beta, held), free, tau) if others else None
        return found and replace(found, coefficients=tuple(others[k] for k in found.coefficients))
    fitted, jac_beta, _ = problem.linearise(beta, u)
    noise = row_sds(problem, estimate, fitted, tau) / np.sqrt(problem.row_weights)
    if extreme := _extreme(beta, jac_beta):
        return FarOrigin(extreme, True)
    lost = _dependent(problem, jac_beta) or _on_plateau(problem, beta, u, jac_beta, noise)
    found = Undetermined(lost) if lost else _on_ridge(problem, beta, noise)
    # Two rates that meet make a ridge too, but one with a cause that can be named.
    pair = _coincident(problem, beta, jac_beta / noise[:, None])
    return Coincident(pair) if pair and (not found or found.coefficients == pair) else found


def drift(problem: Problem, beta: Array, origin: Array) -> float:
    """Return the largest factor by which a slope of the curve differs between two β (p,)."""
    if problem.curve.traits.is_linear:
        return 1.0
    before, after = (np.linalg.norm(problem.linearise(b)[1], axis=0) for b in (origin, beta))
    return float(np.nan_to_num(np.maximum(after / before, before / after), nan=np.inf).max())


def require_identified(problem: Problem, beta: Array) -> None:
    """Raise an error if some coefficients are `unidentified`."""
    if lost := unidentified(problem, beta):
        raise Unidentified(lost)


def require_determined(sample: Problem, new: Estimate, fitted: Estimate, tau: float | None) -> None:
    """Refuse a refit in which a coefficient has run off, unless the estimate's had too."""
    # Running off changes some slope manyfold, so most refits need no closer look.
    if drift(sample, new.beta, fitted.beta) < RUN_OFF:
        return
    known = fitted.finding(Undetermined) or Undetermined(())
    if lost := {*undetermined(sample, new, tau)} - {*known.coefficients}:
        pairs = zip(sample.curve.parameters, sample.fixed_slices, strict=True)
        names = [name for name, at in pairs if lost.intersection(range(at.start, at.stop))]
        raise EstimationError(f"The resample does not determine {', '.join(names)}.")


def information(problem: Problem, estimate: Estimate, tau: float | None) -> Array:
    """Return a rough precision (p, p) of β: that of the linearised model with normal errors."""
    fitted, jac_beta, jac_u = problem.linearise(estimate.beta, estimate.effects[problem.cluster])
    weight = np.nan_to_num(row_sds(problem, estimate, fitted, tau) ** -2, posinf=0.0)
    if not problem.q:
        return (jac_beta.T * (weight * problem.row_weights)) @ jac_beta
    working = build_working(problem, jac_beta, jac_u, estimate.effects, 0 * weight, weight)
    return np.nan_to_num(working.given(problem.form.root(estimate.cov)).beta_system()[0])


def row_sds(problem: Problem, estimate: Estimate, fitted: Array, tau: float | None) -> Array:
    """Return the SD (N,) of each row's error about a curve."""
    if errors := estimate.full_model.errors:
        return errors.sd(problem, fitted)
    if problem.responses is not None:
        sds = np.empty(len(fitted))
        for part in problem.by_response:
            own = estimate.of_response(part)
            sds[part.rows] = row_sds(part.problem, own, fitted[part.rows], tau)
        return sds
    if tau is None:
        return residual_sds(estimate, problem, fitted)
    return np.full(fitted.shape, estimate.scale / normal_check(tau))


def _directions(jac_beta: Array) -> tuple[Array, Array, Array]:
    """Return the norms (p,) of a Jacobian's columns, and their eigensystem once normalised."""
    peak = np.abs(jac_beta).max(axis=0)
    peak = np.where(peak > 0, peak, 1)
    gram = (jac_beta / peak).T @ (jac_beta / peak)
    norms = np.sqrt(np.maximum(gram.diagonal(), 1))
    values, vectors = np.linalg.eigh(gram / norms / norms[:, None])
    return peak * norms, values, vectors


def _dependent(problem: Problem, jac_beta: Array) -> tuple[int, ...]:
    """Return the columns of a Jacobian (N, p) that are linearly dependent, whatever the units."""
    if not np.isfinite(jac_beta).all():
        return ()
    if problem.responses is not None:
        jac_beta = jac_beta / Units.of(problem).size[:, None]
    _, values, vectors = _directions(jac_beta)
    null = vectors[:, values < 1e-14]
    return tuple(np.flatnonzero((null**2).sum(axis=1) > 1e-4).tolist())


def _extreme(beta: Array, jac_beta: Array) -> tuple[int, ...]:
    """Return the coefficients that are astronomical, and make up for a slope that is so too."""
    sizes = np.abs(jac_beta).max(axis=0, initial=0)
    extreme = (np.maximum(sizes, np.abs(beta)) > _EXTREME) & (sizes * np.abs(beta) > 1e-30)
    return tuple(np.flatnonzero(extreme & (np.minimum(sizes, np.abs(beta)) < 1e-100)).tolist())


def _coincident(problem: Problem, beta: Array, slopes: Array) -> tuple[int, ...]:
    """Return two coefficients that have one value and one slope, given in residual SDs (N, p)."""
    if problem.curve.traits.is_linear:
        return ()
    precisions = np.linalg.norm(slopes, axis=0)
    equal = np.abs(beta - beta[:, None]) * precisions < 0.5
    for j, k in np.argwhere(np.triu(equal, 1)).tolist():
        if np.linalg.norm(slopes[:, j] - slopes[:, k]) < 0.01 * precisions[k]:
            return j, k
    return ()


def _is_unruly(changes: list[Array], noise: Array) -> bool:
    """Tell whether a standard error either way does almost nothing to the curve, or wrecks it."""
    return any(size < 0.1 or size > 1000 for size in np.linalg.norm(changes / noise, axis=1))


def _on_plateau(
    problem: Problem, beta: Array, u: Array, jac_beta: Array, noise: Array
) -> tuple[int, ...]:
    """Return the coefficients that have each run off along a plateau."""
    curve, phi, lost = problem.curve, problem.phi(beta, u), []
    fitted, errors = curve.value(phi, problem.x), 1 / np.linalg.norm(jac_beta.T / noise, axis=1)
    for s, (block, at) in enumerate(zip(problem.fixed, problem.fixed_slices, strict=True)):
        if curve.traits.linear([curve.parameters[s]]):  # its standard error does what it says
            continue
        for k, column in enumerate(block.T, at.start):
            moved = (
                [*phi[:s], phi[s] + side * errors[k] * column, *phi[s + 1 :]] for side in (1, -1)
            )
            if _is_unruly([curve.value(each, problem.x) - fitted for each in moved], noise):
                lost.append(k)
    return tuple(lost)


def _on_ridge(problem: Problem, beta: Array, noise: Array) -> Undetermined | FarOrigin | None:
    """Find coefficients that have run off together, along an endless ridge.

    The effects grow along a ridge too, so holding them fixed would hide it. In a·exp(b·year) a
    short ridge is merely bent: once a is solved for anew, a step along it is as it should be.
    """
    fitted, jac_beta, _ = problem.linearise(beta)
    if not np.isfinite(jac_beta / noise[:, None]).all():
        return None
    norms, values, vectors = _directions(jac_beta / noise[:, None])
    step = vectors[:, 0] / norms / np.sqrt(np.abs(values[0]))
    if not _is_unruly([problem.predict(beta + each) - fitted for each in (step, -step)], noise):
        return None
    involved = vectors[:, 0] ** 2 > 0.01
    relative = np.where(involved & (beta != 0), np.abs(step / beta), 0)
    vague = relative > relative.max() / 2

    def distance(move: Array) -> float:
        """Return how near to the fit the vague coefficients can bring the curve, by factors."""
        moved = np.where(vague, beta * np.exp(move / beta), beta + move)
        for _ in range(4):
            value, slopes, _ = problem.linearise(moved)
            columns, gap = (slopes * moved)[:, vague] / noise[:, None], (fitted - value) / noise
            if not np.isfinite(columns.sum() + gap.sum()):
                return np.inf
            moved[vague] *= np.exp(np.linalg.lstsq(columns, gap, None)[0].clip(-2, 2))
        return float(np.linalg.norm(gap))

    # Two standard errors each way should move the curve by about two.
    if all(1 < distance(k * step) < 4 for k in (2, -2)):
        return FarOrigin(tuple(np.flatnonzero(vague).tolist()), False)
    return Undetermined(tuple(np.flatnonzero(involved).tolist()))
