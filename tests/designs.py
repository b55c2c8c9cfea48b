"""Simulated studies whose true quantile curves are known, for tests and benchmarks.

The response is f + s·e. The curve f, the scatter s and the errors e, which have median zero, are
each chosen by name. Where the true quantile curve f + s·q would lie outside f's family, the fitted
formula has one more term, ``c``, that brings it inside.
"""

import zlib
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy import stats


def _oral(x, lKe, lKa, lCl):
    ke, ka = np.exp(lKe), np.exp(lKa)
    return 4 * ke * ka / np.exp(lCl) * (np.exp(-ke * x) - np.exp(-ka * x)) / (ka - ke)


# Formula, function, true values, effects' SDs, x at a share of its range, and a constant scatter.
CURVES = {
    "logistic": (
        "SSlogis(x, Asym, xmid, scal)",
        lambda x, Asym, xmid, scal: Asym / (1 + np.exp((xmid - x) / scal)),
        {"Asym": 100, "xmid": 10, "scal": 3},
        {"Asym": 8, "xmid": 1},
        lambda r: 2 + 18 * r,
        5.0,
    ),
    "oral": (
        "SSfol(4, x, lKe, lKa, lCl)",
        _oral,
        {"lKe": -2.3, "lKa": 0.4, "lCl": -3.2},
        {"lKa": 0.4, "lCl": 0.2},
        lambda r: 0.25 * 96**r,
        0.6,
    ),
    "linear": (
        "a + b * x",
        lambda x, a, b: a + b * x,
        {"a": 20, "b": 2},
        {"a": 3, "b": 0.5},
        lambda r: 10 * r,
        2.5,
    ),
}
SCATTERS = ("constant", "proportional", "along x")
ERRORS = ("normal", "skewed", "t3", "outliers")
CV = 0.12
GRID = (np.arange(40) + 0.5) / 40


@cache
def error_table(name):
    """Return errors and their distribution function, on a fine grid."""
    e = np.sinh(np.linspace(-7, 7, 40_001))
    chi = stats.chi2.cdf(np.outer([1, -1], e) * 6**0.5 + stats.chi2.median(3), 3)
    return e, {
        "normal": stats.norm.cdf(e),
        "skewed": chi[0],
        "left-skewed": 1 - chi[1],
        "t3": stats.t.cdf(e * 3**0.5, 3),
        "outliers": 0.95 * stats.norm.cdf(e) + 0.05 * stats.norm.cdf(e / 10),
    }[name]


def error_quantile(name, chance):
    return np.interp(chance, *error_table(name)[::-1])


@dataclass(frozen=True)
class Design:
    curve: str = "logistic"
    scatter: str = "proportional"
    errors: str = "normal"
    clusters: int = 200
    rows: int = 4

    def effects(self, rng, count):
        return pd.DataFrame(
            {k: rng.normal(0, sd, count) for k, sd in CURVES[self.curve][3].items()}
        )

    def median_and_scatter(self, frame, u):
        _, function, true, _, _, sd = CURVES[self.curve]
        f = function(
            frame["x"].to_numpy(), **{k: b + np.asarray(u.get(k, 0)) for k, b in true.items()}
        )
        along = sd * frame["shrink"].to_numpy()
        return f, {"constant": sd, "proportional": CV * np.abs(f), "along x": along}[self.scatter]

    def places(self, shares):
        """Return covariates at shares of x's range. ``shrink`` falls linearly in x, fourfold."""
        place = CURVES[self.curve][4]
        x = place(np.asarray(shares))
        return pd.DataFrame({"x": x, "shrink": 1.6 - 1.2 * (x - place(0)) / (place(1) - place(0))})

    def responses(self, rng, u, g):
        """Return a row for each cluster label in g, whose effects are the rows of u."""
        data = self.places(rng.random(len(g))).assign(g=g)
        f, s = self.median_and_scatter(data, u.loc[g])
        return data.assign(y=f + s * error_quantile(self.errors, rng.random(len(g))))

    def draw(self, seed):
        """Return the data, and the clusters' effects."""
        rng = np.random.default_rng([seed, zlib.crc32(repr(self).encode())])
        u = self.effects(rng, self.clusters)
        return self.responses(rng, u, np.repeat(u.index, self.rows)), u

    def model(self, widened=True):
        """Return the arguments of a fit. Unless ``widened``, the formula has no term ``c``."""
        formula, _, true, sds, *_ = CURVES[self.curve]
        names = list(true)
        if widened and self.curve != "linear" and self.scatter != "proportional":
            formula += " + c" if self.scatter == "constant" else " + c * shrink"
            names.append("c")
        return {
            "formula": f"y ~ {formula}",
            "fixed": " + ".join(names) + " ~ 1",
            "random": " + ".join(sds) + " ~ 1 | g",
        }

    def levels(self, curve, u):
        """Return the share of rows below a curve on `GRID`, for a cluster with effects u."""
        f, s = self.median_and_scatter(self.places(GRID), u)
        return np.interp((curve - f) / s, *error_table(self.errors))

    def squared_error(self, curve, tau):
        """Return a curve's mean squared distance from the true one, in units of the scatter."""
        f, s = self.median_and_scatter(self.places(GRID), {})
        return np.mean(((curve - f) / s - error_quantile(self.errors, tau)) ** 2)

    def _stretch(self, tau):
        return 1 + CV * error_quantile(self.errors, tau) * (self.scatter == "proportional")

    def sds(self, tau):
        """Return the true SDs of the τ-quantile curve's effects."""
        heights = ("Asym", "a", "b")
        sds = CURVES[self.curve][3]
        return pd.Series({k: sd * self._stretch(tau) ** (k in heights) for k, sd in sds.items()})

    def coefficients(self, tau):
        """Return the true coefficients of the τ-quantile curve, under proportional scatter."""
        true = pd.Series(CURVES[self.curve][2], dtype=float)
        true[true.index.isin(["Asym", "a", "b"])] *= self._stretch(tau)
        true[true.index == "lCl"] -= np.log(self._stretch(tau))
        return true
