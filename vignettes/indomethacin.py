# %% [markdown]
# # Indomethacin
#
# The first application in Geraci's paper: plasma concentrations of indomethacin in six subjects,
# with a biexponential curve and random effects on three of its four parameters. This page is the
# script `indomethacin.py`; run it with `--show` to see its figures.

# %%
import json
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import nlqmm

warnings.simplefilter("ignore", nlqmm.BootstrapWarning)  # each table's notes repeat them
tables = Path(__file__).parents[1] / "tests/reference/published.json"
paper = json.loads(tables.read_text())["indometh"]

data = nlqmm.datasets.load("indometh")
formula = "conc ~ SSbiexp(time, A1, lrc1, A2, lrc2)"
random = "A1 + lrc1 + A2 ~ 1 | Subject"
taus = [0.1, 0.5, 0.9]

# %% [markdown]
# ## The paper's tables
#
# They come from `method="laplace"`. The paper does not give its starting scale and smoothing, and
# the answer depends on them. **Our rules for them were chosen to match these tables**, so the
# agreement shows that the algorithm is the paper's, and is no independent check of the estimates.

# %%
laplace = nlqmm.fit(formula, data, taus, random=random, method="laplace")
mean = nlqmm.nlme(formula, data, random=random)
fits = {**{str(tau): laplace[tau] for tau in taus}, "nlme": mean}

estimates, variances = {}, {}
for name, res in fits.items():
    theirs = paper[name]
    estimates[name] = pd.DataFrame(
        {
            "ours": res.params,
            "paper": theirs["estimate"],
            "gap in SEs": (res.params - theirs["estimate"]) / theirs["se"],
            "our SE": res.bse,
            "paper's SE": theirs["se"],
            "SE ratio": res.bse / theirs["se"],
        }
    )
    both = {"ours": np.diag(res.cov_re), "paper": theirs["variances"]}
    variances[name] = pd.DataFrame(both, res.cov_re.index)
print(pd.concat(estimates).round(2).to_string(), end="\n\nVariances\n")
print(pd.concat(variances).round(3).to_string(), end="\n\n")
print(*laplace.notes, sep="\n")

# %% [markdown]
# Every estimate is within 0.15 of a published standard error. The standard errors are within 30%
# of the paper's at the median, and agree less well in the tails. A resample of six subjects often
# holds only three or four, so a few refits lie far out and weigh heavily in any such figure. These
# are the ratios with the interquartile scale of the same draws, which ignores them:

# %%
laplace.bootstrap(robust=True)
print(pd.DataFrame({tau: laplace[tau].bse / paper[str(tau)]["se"] for tau in taus}).round(2))

# %%
_, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), sharey=True, layout="constrained")
times, groups = zip(*data.groupby("time")["conc"], strict=True)
left.boxplot(groups)
left.set_xticks(range(1, len(times) + 1), [f"{time:g}" for time in times])
left.set(xlabel="time", ylabel="conc", title="Concentration at each occasion")
laplace.plot(bands=False, ax=right)

# %% [markdown]
# ![Box plots of concentration, and the three fitted curves](figures/indomethacin.png)
#
# ## The default method

# %%
default = nlqmm.fit(formula, data, taus, random=random)
print(nlqmm.compare([default, mean]))

# %%
_, axes = plt.subplots(1, 2, figsize=(11, 4.2), sharey=True, layout="constrained")
for ax, res in zip(axes, (laplace, default), strict=True):
    res.plot(bands=False, ax=ax)
    ax.set_yscale("log")

# %% [markdown]
# ![The two methods' curves on a log scale](figures/indomethacin-methods.png)
#
# ## Why they differ
#
# The default method's curves lie closer together. They are the quantiles of a typical subject,
# with the differences between subjects left to the random effects, so `A1` barely moves with τ.
#
# The paper's algorithm starts from the centile curve of all subjects together, and then holds the
# random effects fixed. So its tail curves stay near the population's, and include the spread
# between subjects. Its variances depend on the units too:

# %%
with warnings.catch_warnings(action="ignore", category=nlqmm.EstimateWarning):
    for method in ("laplace", "quadrature"):
        for unit, factor in (("mg/l", 1), ("ug/l", 1000)):
            scaled = data.assign(conc=factor * data.conc)
            res = nlqmm.fit(formula, scaled, random=random, method=method)
            variance = res.cov_re.loc["A1", "A1"] / factor**2
            print(f"{method:>10}, fitted in {unit}: var(A1) = {variance:.2g} (mg/l)^2")

# %% [markdown]
# For the population's centiles use `nlqmm.nlrq`, and for a typical subject's the default method.

# %% [script only]
if "--show" in sys.argv:
    plt.show()
