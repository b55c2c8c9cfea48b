# %% [markdown]
# # Soybean
#
# The second application in Geraci's paper: leaf weight in 48 plots of two varieties over three
# years, with a logistic curve of 13 coefficients and a random asymptote. This page is the script
# `soybean.py`; run it with `--show` to see its figures.

# %%
import json
import sys
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import nlqmm

warnings.simplefilter("ignore", nlqmm.BootstrapWarning)  # each table's notes repeat them
tables = Path(__file__).parents[1] / "tests/reference/published.json"
paper = json.loads(tables.read_text())["soybean"]

soy = nlqmm.datasets.load("soybean")
formula = "weight ~ SSlogis(Time, Asym, xmid, scal)"
model = {
    "fixed": ["Asym ~ Year * Variety", "xmid ~ Year + Variety", "scal ~ Year"],
    "random": "Asym ~ 1 | Plot",
}

_, axes = plt.subplots(1, 2, figsize=(11, 4.2), sharey=True, layout="constrained")
for ax, factor in zip(axes, ("Variety", "Year"), strict=True):
    for k, (level, rows) in enumerate(soy.groupby(factor, observed=True)):
        look = {"color": ("#0072B2", "#D55E00", "#009E73")[k], "linewidth": 0.8}
        for _, plot in rows.groupby("Plot", observed=True):
            (line,) = ax.plot(plot.Time, plot.weight, **look)
        line.set_label(level)
    ax.set(xlabel="Days after planting", ylabel="Leaf weight (g)")
    ax.legend(title=factor, loc="upper left")

# %% [markdown]
# ![Each plot's growth, by variety and by year](figures/soybean-data.png)
#
# ## The paper's table
#
# Its NLME column has a residual SD that is a power of the fitted value, although the paper does
# not say so. Its quantile columns come from `method="laplace"`, started from that fit. **We chose
# this start because it matches the table.** From the usual start, `nlrq`, some estimates are more
# than two standard errors away.

# %%
mean = nlqmm.nlme(formula, soy, **model, variance="power")
laplace = nlqmm.fit(formula, soy, [0.05, 0.95], **model, method="laplace", start=mean)

for name, res in {"0.05": laplace[0.05], "0.95": laplace[0.95], "nlme": mean}.items():
    theirs = paper[name]
    table = {
        "ours": res.params,
        "paper": theirs["estimate"],
        "gap in SEs": (res.params - theirs["estimate"]) / theirs["se"],
        "our SE": res.bse,
        "paper's SE": theirs["se"],
        "SE ratio": res.bse / theirs["se"],
    }
    print(pd.DataFrame(table).rename_axis(columns=name).round(2).to_string(), end="\n\n")

# %% [markdown]
# All 26 quantile estimates are within 0.4 of a published standard error. Our bootstrap refits the
# starting NLME model to each resample, since the algorithm's answer follows its start.
#
# `derived` gives the paper's β₄ + β₅, the effect of variety P on the asymptote in 1989. The paper
# reports 6.95 g at the 5th centile and 10.67 g at the 95th.

# %%
effect = {"P in 1989": "Asym.Variety[T.P] + Asym.Year[T.1989]:Variety[T.P]"}
print(laplace.derived(effect).round(2))

# %%
_, axes = plt.subplots(1, 3, figsize=(14, 4.8), sharey=True, layout="constrained")
for ax, res in zip(axes, (*laplace, mean), strict=True):
    res.plot(by=["Variety", "Year"], bands=False, ax=ax)

# %% [markdown]
# ![Fitted curves at the 5th and 95th centiles and at the mean](figures/soybean-curves.png)
#
# ## The default and calibrated methods
#
# The design fixed eight plots for each variety and year, so we resample within those cells.

# %%
default = nlqmm.fit(formula, soy, [0.05, 0.95], **model)
calibrated = default.update(method="calibrated")
for res in (default, calibrated):
    res.bootstrap(strata=["Year", "Variety"])
print(nlqmm.compare([default, calibrated]))
default.plot(by=["Variety", "Year"])

# %% [markdown]
# ![The default method's curves with their bands](figures/soybean-default.png)
#
# ## Why they differ
#
# The paper's algorithm finds each plot's random effect once, at the start, and fits the quantile
# curve with those effects held fixed. The default method integrates over them at every step, and
# so maximises the model's own likelihood whatever the start.
#
# Both give every row the same scale, while the scatter of these data grows with the plants. So the
# large plants count most, and the default method's notes warn that its curves can miss their
# levels. The calibrated method learns the scatter, and so gives the young plants much more weight.
# The logistic curve fits their weights poorly, and that moves the estimates of its asymptote. A
# Richards curve, `SSrichards`, fits these data far better.

# %% [script only]
if "--show" in sys.argv:
    plt.show()
