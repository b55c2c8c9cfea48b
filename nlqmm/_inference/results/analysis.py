"""The state behind results: a model, its fit at each τ, and their one bootstrap."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from nlqmm._core.findings import AtBound
from nlqmm._core.records import Fit
from nlqmm._design.model import BuiltModel
from nlqmm._errors import BootstrapWarning, SpecificationError, warn
from nlqmm._estimation.estimators.table import estimator_for
from nlqmm._inference.bootstrap.progress import waiting
from nlqmm._inference.bootstrap.record import LINEAR_FROM, Bootstrap, Options
from nlqmm._inference.bootstrap.replicates import Draws, Outcome, run_replicates
from nlqmm._inference.bootstrap.resamples import Resamples
from nlqmm._inference.centiles.adjustment import MOST_ROWS, Adjustment
from nlqmm._inference.centiles.covariates import CovariateValues
from nlqmm._inference.intervals.linearisation import Linearisation
from nlqmm._inference.intervals.sampling import DEFAULT_INTERVAL, SamplingDistribution
from nlqmm._inference.intervals.sources import VarianceSources
from nlqmm._inference.notes.influence import Influence, units_with_response
from nlqmm._inference.notes.leverage import Leverage, cluster_notes, plateaus
from nlqmm._inference.notes.note import Note, bootstrap_notes, for_response, give_warnings
from nlqmm._inference.prediction.autocorrelation import serial_notes
from nlqmm._inference.prediction.full_model import FullModel
from nlqmm._inference.prediction.inflation import VarianceInflation
from nlqmm._typing import Array, Indices

Outcomes: TypeAlias = dict[int, tuple[Outcome, ...]]

_DEFAULTS = Options(200, seed=0, strata=(), warm=True, robust=False, interval=DEFAULT_INTERVAL)


class Analysis:
    """A model and its fits, which the results for each τ share.

    Attributes
    ----------
    conventions : Conventions
        The model's, which also rule forecasts and intervals.
    options : Options or None
        Those of the latest bootstrap.
    outcomes : dict
        Each finished replicate's outcome for every fit. Replicates past ``options.n_boot`` are
        not used, but are kept in case they are asked for again.
    strata : (M,) array of int, or None
        Each cluster's stratum in that bootstrap.
    model_based : bool
        Whether standard errors are the model's own. A mean model's are until the user calls
        ``bootstrap``, even if something else has needed draws.
    band_adjustments : dict
        The corrections that `adjustment_for_bands` has worked out, by replicate.
    """

    def __init__(self, model: BuiltModel, fits: tuple[Fit, ...]) -> None:
        self.model = model
        self.fits = fits
        self.conventions = model.spec.conventions
        self.options: Options | None = None
        self.outcomes: Outcomes = {}
        self.strata: Indices | None = None
        self.model_based = not estimator_for(model.problem, fits[0].settings).quantile
        self._draws: dict[int, Draws] = {}
        self._unfinished: dict[tuple[object, ...], Outcomes] = {}
        self.band_adjustments: dict[int | None, Adjustment] = {}
        self._non_estimable: dict[int, Array] = {}
        self._sources: dict[tuple[object, ...], VarianceSources] = {}

    @property
    def joint(self) -> Analysis:
        """The analysis of all the responses."""
        return self

    @cached_property
    def by_response(self) -> tuple[Analysis, ...]:
        """An analysis of each response, which shares the bootstrap. With only one, it is this."""
        return tuple(ResponseAnalysis(self, key) for key in self.model.response_keys) or (self,)

    def of_response(self, key: object) -> Analysis:
        """Return the analysis of one of several responses."""
        if not self.model.response_keys:
            raise SpecificationError(
                "response= chooses among the responses of a dict of formulas, and this model has "
                "only one. Leave it out."
            )
        view = self.model.of_response(key)
        return next(each for each in self.by_response if each.model is view)

    def run(
        self, options: Options, n_jobs: int | None = None, progress: bool | None = None
    ) -> None:
        """Run the replicates that are not yet done.

        An interrupt or error keeps those done. They take the place of an earlier bootstrap only if
        that one was unfinished too, and had got less far.
        """
        resamples = self._resamples(options)
        if self.options is not None and self.options.refits == options.refits:
            outcomes = dict(self.outcomes)
        else:
            outcomes = dict(self._unfinished.get(options.refits, {}))
        if not (missing := [b for b in range(options.n_boot) if b not in outcomes]):
            return self._keep(options, outcomes)
        finished = run_replicates(
            self.model.problem,
            self.fits,
            resamples,
            missing,
            warm=options.warm,
            linear=options.linear,
            n_jobs=n_jobs,
            progress=progress,
        )
        try:
            with closing(finished):
                for replicate, outcome in finished:
                    outcomes[replicate] = outcome
        except BaseException as error:
            if _finished(options, outcomes) < 2:
                raise
            self._keep_unfinished(options, outcomes, error)
        else:
            self._keep(options, outcomes)

    def _keep(self, options: Options, outcomes: Outcomes) -> None:
        """Make these replicates the ones that standard errors rest on."""
        self.strata = self._strata_codes(options.strata)
        self.options, self.outcomes, self._draws = options, outcomes, {}
        self._unfinished.pop(options.refits, None)
        for each in (self, *self.by_response):
            each.band_adjustments.clear()

    def _keep_unfinished(self, options: Options, outcomes: Outcomes, error: BaseException) -> None:
        """Keep a run that an error has stopped, and raise the error unless it is an interrupt."""
        done, earlier = _finished(options, outcomes), self.options
        kept = f"The {done} finished replicates of {options.n_boot} are kept"
        resume = "Call bootstrap with the same options to run the rest."
        if (
            earlier is not None
            and earlier.refits != options.refits
            and _finished(earlier, self.outcomes) >= min(earlier.n_boot, done)
        ):
            self._unfinished[options.refits] = outcomes
            text = f"{kept} aside, and the standard errors stay as they were. {resume}"
            if isinstance(error, KeyboardInterrupt):
                warn(f"The bootstrap was interrupted. {text}", BootstrapWarning)
        else:
            self._keep(options, outcomes)
            text = f"{kept}, and standard errors now rest on them. {resume}"
        if not isinstance(error, KeyboardInterrupt):
            error.add_note(text)
            raise error

    @property
    def has_linear_bootstrap(self) -> bool:
        """Whether the estimator has smooth scores to take a Newton step on."""
        return estimator_for(self.model.problem, self.fits[0].settings).errors_of is not None

    def announce(self) -> None:
        """Give the bootstrap's warnings."""
        for position, fit in enumerate(self.fits):
            tau = fit.settings.tau if len(self.fits) > 1 else None
            give_warnings(self.bootstrap_notes(position), tau)

    def ready(self) -> Options:
        """Return the bootstrap's options, after running the default one if there is none."""
        if self.options is None:
            large = self.model.problem.n_units >= LINEAR_FROM
            self.run(replace(_DEFAULTS, linear=large and self.has_linear_bootstrap))
            self.announce()
        return self.options or _DEFAULTS

    def draws(self, position: int) -> Draws:
        """Return one fit's draws."""
        n_boot = self.ready().n_boot
        if position not in self._draws:
            used = {b: row[position] for b, row in self.outcomes.items() if b < n_boot}
            self._draws[position] = Draws(used, self.fits[position].estimate)
        return self._draws[position]

    def record(self, position: int) -> Bootstrap:
        """Return the public record of one fit's bootstrap."""
        return Bootstrap(self.ready(), self.draws(position), self.model.fixed_names)

    def resampled(self, position: int) -> SamplingDistribution:
        """Return the sampling distribution of one fit's β over the bootstrap."""
        beta, draws = self.fits[position].estimate.beta, self.draws(position)
        robust, non_estimable = self.ready().robust, self.non_estimable(position)
        df, bounds = self.bootstrap_df(), self.model.problem.beta_bounds
        on_bound = self._on_bound(position)
        found = SamplingDistribution(
            beta, df.min().item(), draws.beta, True, robust, non_estimable, bounds, on_bound
        )
        return found.drawing_on(self.sources(position, df))

    def non_estimable(self, position: int) -> Array:
        """Return the directions (r, p) in one fit's β of which the bootstrap says nothing."""
        problem = self.model.problem
        if position not in self._non_estimable and self.conventions.non_estimable_directions:
            estimate = self.fits[position].estimate
            found = Leverage(problem, estimate).non_estimable(), plateaus(problem, estimate)
            self._non_estimable[position] = np.vstack(found)
        return self._non_estimable.get(position, np.zeros((0, problem.p)))

    @cached_property
    def adjustment(self) -> Adjustment:
        """The correction of the full model's population centiles."""
        problem = self.model.problem
        full = FullModel.of(problem, self.fits[0].estimate)
        with waiting("Checking the centiles", min(len(problem.y), MOST_ROWS), "row"):
            return Adjustment(problem, self._covariates, full)

    @cached_property
    def influence(self) -> Influence:
        """What each coefficient and each random effect acts on."""
        return Influence(self.model.problem, self.fits[0].estimate.full_model.beta)

    @cached_property
    def inflation(self) -> VarianceInflation:
        """How much wider than the full model its forecasts are."""
        return VarianceInflation.of(self.model.problem, self.influence, self.conventions)

    def counts(self, replicate: int) -> Array:
        """Return how many times a replicate of the bootstrap counts each unit."""
        return self._resamples(self.ready()).counts(replicate)

    def adjustment_for_bands(self, model: FullModel, replicate: int | None) -> Adjustment:
        """Return the correction of a replicate's model on its resample, or of the fit's own."""
        if replicate not in self.band_adjustments:
            counts = None if replicate is None else self.counts(replicate)
            self.band_adjustments[replicate] = Adjustment(
                self.model.problem, self._covariates, model, counts, for_bands=True
            )
        return self.band_adjustments[replicate]

    @cached_property
    def model_notes(self) -> list[Note]:
        """The caveats of a model of the whole distribution, which its fits at all τ share."""
        if keys := self.model.response_keys:
            pairs = zip(keys, self.by_response, strict=True)
            return [for_response(key, note) for key, own in pairs for note in own.model_notes]
        (settings, _, estimate), notes = self.fits[0], list[Note]()
        if self.conventions.corrected_centiles and estimate.has_learnt_errors:
            notes += self.adjustment.notes
        takes_correlation = estimate.has_learnt_errors or settings.method == "nlme"
        if self.conventions.serial_notes and takes_correlation and self.model.group is not None:
            notes += serial_notes(self.model, estimate.full_model)
        return notes

    @cached_property
    def _covariates(self) -> CovariateValues:
        return CovariateValues.of(self.model)

    def sampling(self, position: int) -> SamplingDistribution:
        """Return the sampling distribution of one fit's β, on which its errors rest."""
        if not self.model_based:
            return self.resampled(position)
        estimate = self.fits[position].estimate
        unknown = np.full((len(estimate.beta),) * 2, np.nan)
        cov = unknown if estimate.cov_beta is None else estimate.cov_beta
        df, on_bound = self.model_df(), self._on_bound(position)
        found = SamplingDistribution.from_covariance(estimate.beta, cov, df.min().item(), on_bound)
        found = replace(found, bounds=self.model.problem.beta_bounds)
        return found.drawing_on(self.sources(position, df))

    def _on_bound(self, position: int) -> Array | None:
        """Mark the coefficients (p,) of one fit that lie on a bound, if there are any."""
        estimate = self.fits[position].estimate
        found = estimate.finding(AtBound)
        return None if found is None else np.isin(range(len(estimate.beta)), found.coefficients)

    def bootstrap_notes(self, position: int) -> Iterator[Note]:
        """Yield the caveats of one fit's bootstrap."""
        options = self.ready()
        resamples = self._resamples(options)
        yield from cluster_notes(self.model, self.fits[position].estimate)
        yield from bootstrap_notes(
            self.model, self.record(position), options.n_boot, resamples, self.resampled(position)
        )

    def bootstrap_df(self) -> Array:
        """Return each response's degrees of freedom (R,) under the bootstrap."""
        df = self.df_among(units := units_with_response(self.model.problem))
        if self.model.group is None:  # the units are rows
            df = np.minimum(df, units.sum(axis=1) - self.influence.coefficients_by_response())
        return df.clip(1)

    def df_among(self, units: Array) -> Array:
        """Count each of k sets of units (k, units), less the strata that they lie in."""
        resamples = self._resamples(self.options or _DEFAULTS)
        strata = resamples.strata if resamples.rescaled else np.zeros_like(resamples.strata)
        counts = [own.sum() - len(np.unique(strata[own])) for own in units]
        return np.array(counts, dtype=int).clip(1)

    def model_df(self) -> Array:
        """Return each response's N − p, or R's N − M − p + 1; weights count as copies."""
        problem = self.model.problem
        rows = np.array([part.problem.total for part in problem.by_response])
        clusters = np.array([part.problem.weights.sum() for part in problem.by_response])
        within = rows - clusters + 1 if problem.q else rows
        if problem.responses is not None:
            # A response with one row a cluster learns the effects from the others, and has M.
            mixed = self.influence.effects_by_response().any(axis=1)
            within = np.where(mixed, np.maximum(within, clusters), rows)
        df = (within - self.influence.coefficients_by_response()).clip(1)
        return df if (df % 1).any() else df.astype(int)

    def sources(self, position: int, df: Array) -> VarianceSources | None:
        """Return those of one fit's β, if there are several responses with these ``df`` (R,)."""
        if len(df) == 1:
            return None
        if (key := (position, *df.tolist())) not in self._sources:
            linear = Linearisation(self.model.problem, self.fits[position])
            self._sources[key] = VarianceSources.of(linear, df)
        return self._sources[key]

    def _resamples(self, options: Options) -> Resamples:
        strata = np.where(self.model.problem.counted_units, self._strata_codes(options.strata), -1)
        rescaled = bool(options.strata) and self.conventions.rescaled_strata
        return Resamples(options.seed, strata, rescaled)

    def _strata_codes(self, columns: tuple[str, ...]) -> Indices:
        """Return each cluster's stratum (M,), refusing strata that could not vary."""
        if self.options is not None and self.strata is not None and self.options.strata == columns:
            # A loaded model may lack these columns.
            return self.strata
        if not columns:
            return np.zeros(self.model.problem.n_units, dtype=np.intp)
        codes = np.unique(self.model.strata_codes(columns), return_inverse=True)[1]
        counted = self.model.problem.counted_units
        alone = np.flatnonzero(counted & (np.bincount(codes, counted)[codes] == 1))
        if len(alone):
            raise SpecificationError(
                f"{len(alone)} of the strata of {', '.join(columns)} hold a single cluster (such "
                f"as {self.model.units[alone[0]]}). It would be in every resample, and the "
                "standard errors would be too small. Merge those strata, or use fewer columns."
            )
        return codes


class ResponseAnalysis(Analysis):
    """One response of a ``joint`` analysis, as an ordinary analysis of that response's rows.

    The coefficients, their sampling distribution and the bootstrap are the joint ones.
    """

    def __init__(self, joint: Analysis, key: str) -> None:
        number = joint.model.response_keys.index(key)
        self._joint, self._part = joint, joint.model.problem.by_response[number]
        self.model, self.conventions = joint.model.of_response(key), joint.conventions
        self.fits = tuple(
            fit._replace(estimate=fit.estimate.of_response(self._part)) for fit in joint.fits
        )
        self.band_adjustments = {}

    def __getattr__(self, name: str) -> Any:
        if name not in ("options", "outcomes", "strata", "model_based"):
            raise AttributeError(name)
        return getattr(self.joint, name)

    @property
    def joint(self) -> Analysis:
        """The analysis of all the responses."""
        return self._joint

    def ready(self) -> Options:
        """Return the joint bootstrap's options."""
        return self.joint.ready()

    def draws(self, position: int) -> Draws:
        """Return one fit's draws, with this response's parameters."""
        n_boot, part = self.ready().n_boot, self._part
        outcomes = {b: row[position] for b, row in self.outcomes.items() if b < n_boot}
        own = {
            b: each if isinstance(each, str) else each.of_response(part.number, part.name)
            for b, each in outcomes.items()
        }
        return Draws(own, self.fits[position].estimate)

    def counts(self, replicate: int) -> Array:
        """Return the counts of the units that have this response."""
        units = np.unique(self.joint.model.problem.unit[self._part.clusters])
        return self.joint.counts(replicate)[units]

    def resampled(self, position: int) -> SamplingDistribution:
        """Return the joint one, since the other responses inform β too."""
        return self.joint.resampled(position)

    def sampling(self, position: int) -> SamplingDistribution:
        """Return the joint one."""
        return self.joint.sampling(position)

    @cached_property
    def inflation(self) -> VarianceInflation:
        """The joint one, for this response."""
        return self.joint.inflation.of_response(self._part.number)

    def bootstrap_notes(self, position: int) -> Iterator[Note]:
        """Yield the caveats of the joint bootstrap."""
        return self.joint.bootstrap_notes(position)

    def bootstrap_df(self) -> Array:
        """Return this response's degrees of freedom (1,) in the joint bootstrap."""
        return self.joint.bootstrap_df()[[self._part.number]]


def _finished(options: Options, outcomes: Outcomes) -> int:
    """Count the replicates that were asked for and have run."""
    return sum(replicate < options.n_boot for replicate in outcomes)
