# %% [markdown]
# # Soybean
#
# **Does an experimental soybean grow more leaf than a commercial one, and in every year?**
#
# Eight plots of each variety were sown in each of three years: the commercial Forrest, `F`, and the
# experimental `P`. Plants were cut from each plot 8 to 10 times in the season, and their leaves
# were weighed. We first answer the question, and then [reproduce Geraci's table](#geracis-table)
# for these data. This page is also the script `soybean.py`, which shows its figures with `--show`.

# %%
import json
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd

import nlqmm

soy = nlqmm.datasets.load("soybean")

# %% [markdown]
# ## Choose a model
#
# The usual model of these data is a logistic curve, with a random asymptote for each plot. A
# Richards curve has one more parameter, `nu`, which lets growth speed up and slow down at different
# rates. We fit both.

# %%
logistic = {
    "formula": "weight ~ SSlogis(Time, Asym, xmid, scal)",
    "fixed": ["Asym ~ Year * Variety", "xmid ~ Year + Variety", "scal ~ Year"],
    "random": "Asym ~ 1 | Plot",
}
usual = nlqmm.fit(data=soy, method="calibrated", **logistic)
res = nlqmm.fit(
    "weight ~ SSrichards(Time, Asym, xmid, k, nu)",
    soy,
    tau=[0.1, 0.5, 0.9],
    fixed=["Asym ~ Year * Variety", "xmid ~ Year + Variety", "k + nu ~ Year"],
    random="Asym ~ 1 | Plot",
    method="calibrated",
)
print(f"AIC: logistic {usual.aic:.0f}, Richards {res[0.5].aic:.0f}")
res.plot(by=["Variety", "Year"])

# %% [markdown]
# ![Leaf weight and its three quantile curves, for each variety and year](figures/soybean-fit.png)
#
# The Richards curve fits far better. Most of its curves are still rising at the last harvest, so we
# compare the varieties on day 70, which every year's data cover, and not by their asymptotes.
#
# ## Check it
#
# The lines below join the observed centiles, and the bands show where the model expects them. A log
# scale keeps the young plants in view.

# %%
res.plot_check(by=["Variety", "Year"], logy=True)

# %% [markdown]
# ![A predictive check for each variety and year](figures/soybean-check.png)
#
# Seven of the 156 centiles lie outside their 95% bands, and they form no run. Three are near day
# 70: both varieties were heavier than expected on day 64 of 1990, and P was lighter on day 70 of
# 1988. One harvest is noisy, which is why we read day 70 from the whole season's curve.
#
# ## Compare the varieties
#
# The design fixed eight plots for each variety and year, so the bootstrap resamples within those
# cells. `emmeans` then gives the median curve of a typical plot on day 70, and `against` compares
# the varieties.

# %%
res.bootstrap(strata=["Year", "Variety"])
weight = res[0.5].emmeans("~ Variety | Year", at={"Time": 70})
print(weight.against("F"))

# %% [markdown]
# Does the gain hold for light and for heavy samples too? The same call on all three levels gives it
# at each, and `equality_test` asks whether they differ.

# %%
gain = res.emmeans("~ Variety | Year", at={"Time": 70}).against("F")
print(gain.tidy().pivot_table("estimate", "Year", "tau").round(1), end="\n\n")
print(gain.equality_test().round(2))

# %% [markdown]
# P leads at every level. In 1989 its lead may be larger among heavy samples, but that is one of
# three tests. These levels rank the samples that one plot could give. They do not rank the plots.
#
# ## Report it
#
# A grower may also ask how soon the plants get away. `reach` finds the day on which a curve first
# comes to 5 g. We put both answers in one table.

# %%
day = res[0.5].emmeans("~ Variety | Year", param="reach(Time, 5)")


def by_year(means):
    rows = pd.concat([means.tidy(), means.against("F").tidy().assign(Variety="P - F")])
    rows["text"] = rows.apply("{0.estimate:.1f} ({0.lower:.1f} to {0.upper:.1f})".format, axis=1)
    return rows.pivot(index="Year", columns="Variety", values="text")


print(pd.concat({"g on day 70": by_year(weight), "days to 5 g": by_year(day)}).to_string())

# %% [markdown]
# > We fitted leaf weight with a Richards curve in a nonlinear quantile mixed model (nlqmm,
# > calibrated method), with a random asymptote for each of the 48 plots and a scatter that grew
# > with the plants. All four parameters depended on the year, the asymptote and the time of fastest
# > growth on the variety, and the asymptote on their interaction. This curve fitted better than a
# > logistic one (AIC 470 against 590), and 149 of 156 observed centiles lay inside the 95% bands of
# > a predictive check. On day 70, the median leaf weight of P in a typical plot exceeded that of
# > Forrest by 1.8 g in 1988 (95% CI 0.4 to 3.1), 6.1 g in 1989 (4.4 to 7.8) and 2.1 g in 1990 (-0.1
# > to 4.2). P reached 5 g about 2, 8 and 3 days sooner. Its lead was largest in 1989 because
# > Forrest grew poorly in that year. Intervals are from 200 bootstrap resamples of plots within
# > variety and year, and are not adjusted for the three comparisons. The estimates come from each
# > season's whole curve, and three seasons cannot say how often a year like 1989 comes.
#
# ## Geraci's table
#
# Geraci fitted the logistic model at the 5th and 95th centiles by the algorithm that we call
# `method="laplace"`, and at the mean by NLME. That NLME column has a residual SD that is a power of
# the fitted value, although the paper does not say so. We start the algorithm from that fit. **We
# chose this start because it matches the table.** From the usual start, `nlrq`, some estimates are
# more than two standard errors away.

# %%
tables = Path(__file__).parents[1] / "tests/reference/published.json"
paper = json.loads(tables.read_text())["soybean"]

mean = nlqmm.nlme(data=soy, variance="power", **logistic)
laplace = nlqmm.fit(data=soy, tau=[0.05, 0.95], method="laplace", start=mean, **logistic)
default = nlqmm.fit(data=soy, tau=[0.05, 0.95], **logistic)

for name, ours in {"0.05": laplace[0.05], "0.95": laplace[0.95], "nlme": mean}.items():
    theirs = paper[name]
    table = {
        "ours": ours.params,
        "paper": theirs["estimate"],
        "gap in SEs": (ours.params - theirs["estimate"]) / theirs["se"],
        "our SE": ours.bse,
        "paper's SE": theirs["se"],
    }
    if ours is not mean:
        table["default method"] = default[float(name)].params
    print(pd.DataFrame(table).rename_axis(columns=name).round(2).to_string(), end="\n\n")

# %% [markdown]
# All 26 quantile estimates are within 0.4 of a published standard error. Our standard errors are
# mostly larger. Our bootstrap refits the starting NLME model to each resample, since the
# algorithm's answer follows its start.
#
# The paper reports that P ends 6.95 g above F in 1989 at the 5th centile, and 10.67 g at the 95th.

# %%
final = laplace.emmeans("~ Variety", param="Asym", at={"Year": 1989}).against("F")
print(final.tidy()[["tau", "contrast", "estimate", "lower", "upper"]].round(2))

_, axes = plt.subplots(1, 3, figsize=(14, 4.8), sharey=True, layout="constrained")
for ax, ours in zip(axes, (*laplace, mean), strict=True):
    ours.plot(by=["Variety", "Year"], bands=False, ax=ax)

# %% [markdown]
# ![Fitted curves at the 5th and 95th centiles and at the mean](figures/soybean-curves.png)
#
# The default method's estimates differ from the paper's. The paper's algorithm finds each plot's
# random effect once, at the start, and then holds it fixed, while the default method integrates
# over the effects at every step. Both take the scatter to be constant, although here it grows more
# than tenfold with the plants. That is why we answered the question by the calibrated method.

# %% [script only]
if "--show" in sys.argv:
    plt.show()
