"""A fit's estimates, labelled."""

from __future__ import annotations

import math

import numpy as np
import pandas as pd

from nlqmm._core.records import Fit, Step
from nlqmm._design.model import BuiltModel
from nlqmm._estimation.estimators.record import Estimator
from nlqmm._estimation.estimators.table import estimator_for
from nlqmm._inference.bootstrap.units import weight_unit
from nlqmm._inference.results.analysis import Analysis
from nlqmm._typing import Array


class ByGroup(dict[str, pd.DataFrame]):
    """A table for each nested level, under its column's name. "Block:Plot" also finds "Plot"."""

    def __missing__(self, key: str) -> pd.DataFrame:
        outer, inner = self
        if key in (f"{outer}:{inner}", f"{outer}/{inner}"):
            return self[inner]
        raise KeyError(f"The groups are {outer!r} and {inner!r}, not {key!r}.")


class Estimates:
    """The part of a result that needs no bootstrap. Every Series and frame is a new copy."""

    def __init__(self, analysis: Analysis, position: int = 0) -> None:
        self.analysis = analysis
        self.position = position

    @property
    def fit(self) -> Fit:
        """The settings, the start and the unlabelled estimate."""
        return self.analysis.fits[self.position]

    @property
    def estimator(self) -> Estimator:
        """The estimator that in effect ran."""
        return estimator_for(self.model.problem, self.fit.settings)

    @property
    def model(self) -> BuiltModel:
        """The model: its data, the parsed curve and its derivatives, and the F and G matrices."""
        return self.analysis.model

    @property
    def method(self) -> str:
        """The estimator: "quadrature", "laplace", "nlrq", "nlme" or "nls"."""
        return self.fit.settings.method

    @property
    def tau(self) -> float | None:
        """The quantile level, or None for a model of the mean."""
        return self.fit.settings.tau

    @property
    def params(self) -> pd.Series:
        """The fixed effects β, in the order of the curve's parameters."""
        return self._by_coefficient(self.fit.estimate.beta, "estimate")

    @property
    def cov_re(self) -> pd.DataFrame:
        """Σ, the covariance matrix of the random effects."""
        names = list(self.model.random_names)
        return pd.DataFrame(self.fit.estimate.cov, names, names, copy=True)

    @property
    def scale(self) -> float:
        """σ: the asymmetric Laplace scale, or for a model of the mean the residual SD."""
        return float(self.fit.estimate.scale)

    @property
    def power(self) -> float | None:
        """With ``variance="power"``, the δ in a residual SD of ``scale * abs(fitted) ** δ``."""
        extra = self.fit.estimate.extra
        return extra.get("power", extra.get("variance.power"))

    @property
    def random_effects(self) -> pd.DataFrame:
        """Each cluster's effects: conditional means for "quadrature", and otherwise modes."""
        return self._by_cluster(self.fit.estimate.effects, self.model.random_names)

    @property
    def random_effects_sd(self) -> pd.DataFrame:
        """The conditional SDs of `random_effects`, which take the other estimates as known."""
        return self._by_cluster(self.fit.estimate.effects_sd, self.model.random_names)

    @property
    def shrinkage(self) -> pd.Series:
        """1 − SD(predicted effects)/SD in the model, for each effect, but at least 0.

        See Savic and Karlsson (2009, AAPS Journal 11, 558–569). It is NaN for a variance of zero.
        """
        problem, estimate = self.model.problem, self.fit.estimate
        weights = problem.weights * weight_unit(problem)
        copies = weights[:, None] * self.analysis.influence.clusters_with_effect()
        if problem.nesting is not None:
            copies *= problem.nesting.shares
        n, variance = copies.sum(axis=0), estimate.cov.diagonal()
        deviations = estimate.effects - (copies * estimate.effects).sum(axis=0) / n
        with np.errstate(all="ignore"):
            ratio = np.sqrt((copies * deviations**2).sum(axis=0) / (n - 1) / variance)
        found = np.where(variance > 0, (1 - ratio).clip(0), np.nan)
        return pd.Series(found, list(self.model.random_names), name="shrinkage")

    def by_group(self, table: pd.DataFrame) -> pd.DataFrame | ByGroup:
        """Split `cov_re` or a table of the clusters' effects by level, if the groups are nested."""
        model, nesting = self.model, self.model.problem.nesting
        if nesting is None:
            return table
        parts, names = ByGroup(), np.array(model.effect_names)
        for group, own in zip(model.level_names, (nesting.outer, ~nesting.outer), strict=True):
            part = table.loc[:, own].set_axis(names[own].tolist(), axis=1)
            if table.index.nlevels == 1:
                part = part[own].set_axis(part.columns)
            elif not parts:
                part = part.iloc[nesting.offsets].set_axis(model.units.copy())
            parts[group] = part
        return parts

    def coef(self) -> pd.DataFrame:
        """Return each cluster's coefficients: the fixed effects plus its random effects."""
        problem, estimate = self.model.problem, self.fit.estimate
        names = list(self.model.fixed_names)
        columns = [np.full(len(problem.sizes), value) for value in estimate.beta]
        for s, (fixed, random) in enumerate(zip(problem.fixed, problem.random, strict=True)):
            for k, term in enumerate(random.T):
                at = problem.random_slices[s].start + k
                # By value, since one term can have two names, as Asym and Asym.Intercept.
                same = np.flatnonzero((fixed == term[:, None]).all(axis=0))
                if len(same):
                    columns[problem.fixed_slices[s].start + same[0]] += estimate.effects[:, at]
                elif (name := self.model.effect_names[at]) in names[problem.p :]:
                    columns[names.index(name, problem.p)] += estimate.effects[:, at]
                else:
                    names.append(f"{name} (random)" if name in names else name)
                    columns.append(estimate.effects[:, at].copy())
        return self._by_cluster(np.column_stack(columns), tuple(names))

    @property
    def fittedvalues(self) -> pd.Series:
        """The curve with each cluster's random effects, on the scale of the formula's left side."""
        return self._by_row(self._fitted(), "fitted")

    @property
    def resid(self) -> pd.Series:
        """The response less `fittedvalues`."""
        return self._by_row(self.model.problem.y - self._fitted(), "resid")

    @property
    def llf(self) -> float:
        """The log-likelihood. Compare it only between fits with one method, level and response."""
        return float(self.fit.estimate.loglik)

    @property
    def aic(self) -> float:
        """Akaike's criterion, which counts the variance parameters too."""
        return -2 * self.llf + 2 * self.fit.estimate.n_params

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with the weighted number of rows as the sample size."""
        return -2 * self.llf + math.log(self.model.problem.total) * self.fit.estimate.n_params

    @property
    def nobs(self) -> int:
        """Number of rows used."""
        return len(self.model.problem.y)

    @property
    def ngroups(self) -> int:
        """Number of clusters. With no group, each row is one."""
        return len(self.model.problem.sizes)

    @property
    def converged(self) -> bool:
        """Whether the estimator met its test of convergence."""
        return bool(self.fit.estimate.converged)

    @property
    def message(self) -> str:
        """Why the estimator stopped."""
        return self.fit.estimate.message

    @property
    def history(self) -> pd.DataFrame:
        """The convergence record: each step's stage, log-likelihood, σ, smoothing ω and nodes."""
        steps = pd.DataFrame(list(self.fit.estimate.history), columns=list(Step._fields))
        return steps.rename_axis("step")

    @property
    def nodes(self) -> int | None:
        """For "quadrature", the most integration nodes that any cluster needed."""
        return self.fit.estimate.nodes

    @property
    def integration_error(self) -> float | None:
        """For "quadrature", the estimated error of `llf`."""
        return self.fit.estimate.integration_error

    def glance(self) -> pd.DataFrame:
        """Return the fit's overall figures as one row. This never runs the bootstrap."""
        row = {
            "method": self.method,
            "tau": np.nan if self.tau is None else self.tau,
            "nobs": self.nobs,
            "ngroups": self.ngroups,
            "n_params": self.fit.estimate.n_params,
        }
        others = ("scale", "llf", "aic", "bic", "converged")
        return pd.DataFrame([row | {name: getattr(self, name) for name in others}])

    def _fitted(self) -> Array:
        problem, estimate = self.model.problem, self.fit.estimate
        return problem.predict(estimate.beta, estimate.effects[problem.cluster])

    def _by_coefficient(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, list(self.model.fixed_names), name=name, copy=True)

    def _by_cluster(self, values: Array, names: tuple[str, ...]) -> pd.DataFrame:
        return pd.DataFrame(values, self.model.clusters.copy(), list(names), copy=True)

    def _by_row(self, values: Array, name: str) -> pd.Series:
        return pd.Series(self.model.to_user(values), self.model.data.index.copy(), name=name)
