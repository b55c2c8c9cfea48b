"""What a full model says of new measurements: their quantiles, and their centiles."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from nlqmm._inference.bootstrap.progress import advance
from nlqmm._inference.centiles.adjustment import Adjustment, interpolate
from nlqmm._inference.centiles.covariates import CovariateValues
from nlqmm._inference.centiles.interpolation import SCORES, tables
from nlqmm._inference.prediction.full_model import FullModel
from nlqmm._inference.prediction.learning import Learnt
from nlqmm._inference.prediction.mixture import Mixtures, mixtures, population, quantiles
from nlqmm._inference.prediction.targets import Targets
from nlqmm._typing import Array, Indices


class Distribution(NamedTuple):
    """The distribution of a new measurement at each of n targets, which are of one response.

    Attributes
    ----------
    targets : Targets
    model : FullModel
        With its variances inflated.
    learnt : Learnt or None
        The effects of the targets' known clusters, if they have been worked out.
    covariates : CovariateValues or None
        Those of targets of which nothing is known. Many such rows then share their work.
    adjustment : Adjustment or None
        The correction at those covariates.
    coarse : bool
        As in `mixtures`.
    """

    targets: Targets
    model: FullModel
    learnt: Learnt | None
    covariates: CovariateValues | None = None
    adjustment: Adjustment | None = None
    coarse: bool = False

    def quantiles(self, taus: Sequence[float]) -> Array:
        """Return the quantiles (n, taus)."""
        centiles = np.tile(taus, (len(self.targets.clusters), 1))
        if self.covariates is None:
            return quantiles(self._mixtures(), centiles)
        if self.adjustment is not None:
            rows = self.targets.rows
            centiles = self.adjustment.model_centiles(rows, self.covariates, np.array(taus))

        found, scores = np.full(centiles.shape, np.nan), ndtri(centiles)
        tabulated = np.zeros(len(found), dtype=bool)
        for at, table in self._tables():
            found[at] = np.transpose([interpolate(z, SCORES, table) for z in scores[at].T])
            tabulated[at] = True
            advance("row", len(at))
        found[~tabulated] = self._exact(np.flatnonzero(~tabulated), centiles[~tabulated])
        for k in range(len(taus)):
            beyond = np.flatnonzero(tabulated & (np.abs(scores[:, k]) > SCORES[-1]))
            found[beyond, k] = self._exact(beyond, centiles[beyond, k, None])[:, 0]
        return found

    def centiles(self, y: Array) -> Array:
        """Return the chance (n,) of a measurement of at most y."""
        found = np.full(len(y), np.nan)
        if self.covariates is None:
            rest, blocks = np.arange(len(y)), self._mixtures()
        else:
            for rows, table in self._tables():
                z = interpolate(y[rows], table, SCORES)
                found[rows] = np.where(np.abs(z) > SCORES[-1], np.nan, ndtr(z))
                advance("row", len(rows))
            rest = np.flatnonzero(np.isnan(found) & ~np.isnan(y))
            blocks = self._population(rest)
        with np.errstate(all="ignore"):
            for rows, mixture in blocks:
                found[rest[rows]] = mixture.cdf(y[rest[rows]])
        if self.adjustment is None or self.covariates is None:
            return found
        return self.adjustment.shares_below(self.targets.rows, self.covariates, found)

    def _mixtures(self) -> Mixtures:
        return mixtures(self.targets, self.model, self.learnt, coarse=self.coarse)

    def _tables(self) -> Iterator[tuple[Indices, Array]]:
        def exact(rows: Indices, centiles: Array) -> Array:
            return self._exact(rows, np.tile(centiles, (len(rows), 1)))

        assert self.covariates is not None
        # The rows of differential equations also differ in their past, which no covariate shows.
        if self.targets.known.q and not self.targets.rows.curve.solves_equations:
            yield from tables(self.covariates, exact)

    def _exact(self, rows: Indices, centiles: Array) -> Array:
        return quantiles(self._population(rows), centiles)

    def _population(self, at: Indices) -> Mixtures:
        rows = self.targets.rows.at(at)
        if self.adjustment is not None and self.covariates is not None:
            rows = self.covariates.at(at).smoothed(rows)
        model = self.model.of_response(self.targets.response)
        return population(self.targets.known, rows, model, coarse=self.coarse)
