"""A read-only view of one fit, which results wrap and reports read."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from nlqmm._checks import check_alpha, check_choice
from nlqmm._core.layout import parameter
from nlqmm._core.responses import SIGMA, keyed, own_parameters
from nlqmm._errors import EstimateWarning, SpecificationError, warn
from nlqmm._estimation.estimators.nlme_algorithm.hessian import error_standard_errors
from nlqmm._inference.bootstrap.progress import waiting
from nlqmm._inference.bootstrap.record import Bootstrap
from nlqmm._inference.intervals.components import (
    component_table,
    components,
    model_based_serial_table,
    serial_table,
)
from nlqmm._inference.intervals.sampling import DEFAULT_INTERVAL, INTERVALS, SamplingDistribution
from nlqmm._inference.notes.fit_notes import fit_notes
from nlqmm._inference.notes.note import Note, give_warnings, model_based_notes, sampling_notes
from nlqmm._inference.prediction.bands import bands, values_in_bands
from nlqmm._inference.prediction.predict import predict, row_effects
from nlqmm._inference.prediction.shares import chances_below
from nlqmm._inference.prediction.targets import PredictionRows, prediction_rows
from nlqmm._inference.results.estimates import Estimates
from nlqmm._typing import Array


class FitView(Estimates):
    """The estimates at one level, with their standard errors and predictions."""

    @property
    def boot(self) -> Bootstrap | None:
        """The bootstrap behind the standard errors, or None. Reading it never runs one."""
        analysis = self.analysis
        if analysis.options is None or analysis.model_based:
            return None
        return analysis.record(self.position)

    @property
    def df_inference(self) -> float | pd.Series:
        """Degrees of freedom of t, or with several responses each coefficient's."""
        analysis = self.analysis
        df = analysis.model_df() if analysis.model_based else analysis.bootstrap_df()
        sources = analysis.sources(self.position, df)
        return df.item() if sources is None else self._by_coefficient(sources.df, "df")

    @property
    def interval(self) -> str:
        """The default kind of interval: "t", "percentile" or "basic"."""
        if self.analysis.model_based:
            return "t"
        options = self.analysis.options
        return DEFAULT_INTERVAL if options is None else options.interval

    @property
    def bse(self) -> pd.Series:
        """Standard errors of `params`. For a quantile model, first use runs the bootstrap."""
        return self._by_coefficient(self.sampling.se, "se")

    @property
    def tvalues(self) -> pd.Series:
        """`params` divided by `bse`."""
        return self._by_coefficient(self.sampling.t_test()[0], "tvalue")

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of `tvalues`, on `df_inference` degrees of freedom."""
        return self._by_coefficient(self.sampling.t_test()[1], "pvalue")

    def conf_int(self, alpha: float = 0.05, *, kind: str | None = None) -> pd.DataFrame:
        """Return confidence intervals for `params`."""
        alpha, kind = check_alpha(alpha), self.interval_kind(kind)
        lower, upper = self.sampling.interval(alpha, kind)
        return pd.DataFrame({"lower": lower, "upper": upper}, list(self.model.fixed_names))

    def conf_int_re(self, alpha: float = 0.05, *, kind: str = DEFAULT_INTERVAL) -> pd.DataFrame:
        """Return bootstrap intervals for the variance components."""
        alpha, kind = check_alpha(alpha), check_choice("kind", kind, INTERVALS)
        estimate, names, pairs = (
            self.fit.estimate,
            self.model.random_names,
            self.model.correlated_pairs,
        )
        keys = self.model.response_keys
        serial = {
            keyed(key, name) if key else name: values
            for key in keys or ("",)
            for name, values in self.serial_correlation(alpha, kind, key).items()
        }
        extra = [k for k in estimate.extra if not parameter(k).negligible and k not in serial]
        labels = [f"sd({name})" for name in names]
        labels += [*(f"corr({names[i]}, {names[j]})" for i, j in pairs), "scale", *extra]
        sampling = self._components(extra)
        lowest = np.array([parameter(name).lowest for name in extra])
        table = pd.DataFrame(
            [
                *component_table(sampling, lowest, len(names), len(pairs), alpha, kind),
                *serial.values(),
            ],
            [*(f"var({name})" for name in names), *labels, *serial],
            ["estimate", "lower", "upper"],
        )
        # A variance function with a scale of its own leaves σ at 1. Each response has its own σ.
        fixed = ["scale"] if keys else []
        for part in self.model.problem.by_response:
            if part.problem.variance is not None and part.problem.variance.absorbs_scale:
                fixed.append(keyed(part.name, SIGMA) if keys else "scale")
        free = np.flatnonzero([label not in fixed for label in labels])
        self.warn_about(sampling.part(free), [labels[at] for at in free], uses_se=kind == "t")
        return table.drop(index=fixed)

    def _components(self, extra: Sequence[str]) -> SamplingDistribution:
        """Return the bootstrap's distribution of the SDs, correlations, σ and some ``extra``."""
        estimate, pairs = self.fit.estimate, self.model.correlated_pairs
        draws = self.analysis.draws(self.position)
        point = components(estimate.cov[None], np.array([estimate.scale]), pairs)[0]
        sample = components(draws.cov, draws.scale, pairs)
        return SamplingDistribution(
            np.append(point, [estimate.extra[name] for name in extra]),
            self._components_df(extra),
            np.column_stack([sample, *(draws.extra[name] for name in extra)]),
            resampled=True,
            robust=self.analysis.ready().robust,
        )

    def _components_df(self, extra: Sequence[str]) -> float | Array:
        """Return theirs. With several responses, each rests on the units that it acts on."""
        analysis, problem = self.analysis, self.model.problem
        of_responses, keys = analysis.bootstrap_df(), self.model.response_keys
        if not keys:
            return of_responses.item()
        units = np.zeros((problem.n_units, problem.q), dtype=bool)
        np.logical_or.at(units, problem.unit, analysis.influence.clusters_with_effect())
        units = units.T & problem.counted_units
        pairs = [units[i] & units[j] for i, j in self.model.correlated_pairs]
        of_errors = {
            keyed(key, name): df
            for key, df in zip(keys, of_responses, strict=True)
            for name in own_parameters(key, self.fit.estimate.extra)
        }
        of_effects = analysis.df_among(np.array([*units, *pairs]))
        return np.array([*of_effects, of_responses[0], *(of_errors[name] for name in extra)])

    def model_based_serial(self, alpha: float, response: str = "") -> dict[str, Array]:
        """Return `serial_correlation` for a mean model, from the Hessian and with no bootstrap."""
        extra = self.fit.estimate.extra
        with np.errstate(all="ignore"):
            errors = error_standard_errors(self.model.problem, self.fit.estimate)
        if response:
            extra, errors = own_parameters(response, extra), own_parameters(response, errors)
        return model_based_serial_table(extra, errors, alpha)

    def serial_correlation(
        self, alpha: float, kind: str = DEFAULT_INTERVAL, response: str = ""
    ) -> dict[str, Array]:
        """Return the estimate and the bootstrap's interval (3,) of each serial parameter.

        With several responses, they are those of the one that is named.
        """
        own = self.analysis.of_response(response) if response else self.analysis
        extra, draws = own.fits[self.position].estimate.extra, own.draws(self.position).extra
        return serial_table(
            extra, draws, own.bootstrap_df().item(), own.ready().robust, alpha, kind
        )

    @property
    def notes(self) -> tuple[str, ...]:
        """Every caveat of the fit, and of its bootstrap once that has run, as sentences."""
        notes = list(fit_notes(self.model, self.fit))
        notes += self.analysis.model_notes
        if self.analysis.model_based:
            notes += model_based_notes(self.model, self.sampling)
        elif self.analysis.options is not None:
            notes += self.analysis.bootstrap_notes(self.position)
        return tuple(note.text for note in notes)

    def curve(self, newdata: Any, level: int) -> Array:
        """Return the fitted curve at some rows, or at the fit's own."""
        return predict(prediction_rows(self.model, newdata, level), [self.fit])[:, 0]

    def chances_below(self) -> Array | None:
        """Return each row's chance of lying below its cluster's curve, in the user's order."""
        chances = chances_below(self.model.problem, self.fit)
        return None if chances is None else self.model.to_user(chances)

    def interval_kind(self, kind: str | None) -> str:
        """Check a kind of interval, which defaults to the bootstrap's."""
        if kind is None:
            return self.interval
        if check_choice("kind", kind, INTERVALS) != "t" and self.analysis.model_based:
            raise SpecificationError(
                f"A {kind} interval needs bootstrap draws, and this {self.method} result has "
                "model-based standard errors. Call bootstrap() first."
            )
        return kind

    @property
    def sampling(self) -> SamplingDistribution:
        """The sampling distribution of β. For a quantile model, first use runs the bootstrap."""
        return self.analysis.sampling(self.position)

    def warn_about(
        self, sampling: SamplingDistribution, labels: Sequence[str], *, uses_se: bool = True
    ) -> None:
        """Warn of what is wrong with the draws of some quantities."""
        self.give_warnings(list(sampling_notes(sampling, labels, uses_se=uses_se)))

    def give_warnings(self, notes: Sequence[Note]) -> None:
        """Warn of the grave notes, and say at which level if the model has several."""
        give_warnings(notes, self.tau if len(self.analysis.fits) > 1 else None)


def level_bands(
    views: Sequence[FitView], target: PredictionRows, alpha: float, kind: str
) -> list[pd.DataFrame]:
    """Return each level's curve with pointwise confidence bands, and give their warnings."""
    samplings, tables = [view.sampling for view in views], []
    effects = row_effects(target, [view.fit for view in views])
    with waiting("Bands", sum(values_in_bands(target, each) for each in samplings), "value"):
        for view, u, sampling in zip(views, effects, samplings, strict=True):
            table, notes = bands(target, u, sampling, alpha, kind)
            view.give_warnings(notes)
            tables.append(table)
    if (target.clusters >= 0).any():
        warn(
            "At level 1 the bands hold the random effects at their estimates, and show only "
            "the uncertainty of the fixed effects. They are not confidence bands for a "
            "cluster's own curve.",
            EstimateWarning,
        )
    return tables
