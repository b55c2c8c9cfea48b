"""Simulated nested studies with known truth, for tests and benchmarks."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from designs import CURVES, Design

INNER_SHARE = 0.5  # a plot's SDs, over its block's


@dataclass(frozen=True)
class NestedDesign:
    """Blocks have both of a `Design`'s effects, and their plots have the first ``inner`` again."""

    design: Design = Design()  # noqa: RUF009 (it is frozen)
    blocks: int = 20
    plots: int = 3
    rows: int = 7
    inner: int = 1

    @property
    def _names(self):
        return list(CURVES[self.design.curve][3])

    def call(self, seed):
        """Return the arguments of a fit, with its data."""
        rng, design, own = np.random.default_rng(seed), self.design, self._names[: self.inner]
        block = np.repeat(np.arange(self.blocks), self.plots)
        u = design.effects(rng, self.blocks).loc[block].reset_index(drop=True)
        u[own] += INNER_SHARE * design.effects(rng, len(block))[own]
        data = design.responses(rng, u, np.repeat(u.index, self.rows))
        random = [" + ".join(self._names) + " ~ 1 | block", " + ".join(own) + " ~ 1 | block:g"]
        return design.model() | {"data": data.assign(block=block[data.g]), "random": random}

    def truth(self, tau):
        """Return the τ-quantile curve's coefficients and variances, under proportional scatter."""
        variances = self.design.sds(tau) ** 2
        outer = variances.rename("var({} | block)".format)
        inner = INNER_SHARE**2 * variances[: self.inner].rename("var({} | g)".format)
        return pd.concat([self.design.coefficients(tau), outer, inner])
