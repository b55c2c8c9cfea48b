# %% [markdown]
# # Indomethacin
#
# **How fast does indomethacin leave the blood, and do we get the numbers in Geraci's paper?**
#
# Six subjects had an injection, and gave 11 blood samples each over eight hours. The concentration
# falls quickly at first and then slowly, so the curve is a sum of two exponentials. As in the
# paper, three of its four parameters vary between subjects. This page is also the script
# `indomethacin.py`, which shows its figures with `--show`.

# %%
import json
import sys
import textwrap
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


# %% [script only]
def section(title, text):
    print(f"\n{title}\n{'-' * len(title)}\n{textwrap.fill(text, 80)}\n")


print("INDOMETHACIN: the first analysis in Geraci, Nonlinear quantile mixed models\n")
print(f"Data:           {len(data)} plasma concentrations in {data.Subject.nunique()} subjects")
print(f"Curve:          {formula}\nRandom effects: {random}")
section(
    "1. The paper's estimates, reproduced",
    "The paper's algorithm (method='laplace') at three quantile levels, and nlme for the mean. "
    "The gap is our estimate less the paper's, in the paper's standard errors (SEs).",
)

# %% [markdown]
# ## The paper's tables
#
# They come from `method="laplace"`. The paper does not give its starting scale and smoothing, and
# the answer depends on them. **Our rules for them were chosen to match these tables.** So the
# agreement shows that the algorithm is the paper's, but is no independent check of the estimates.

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
        }
    )
    both = {"ours": np.diag(res.cov_re), "paper": theirs["variances"]}
    variances[name] = pd.DataFrame(both, res.cov_re.index)
estimates = pd.concat(estimates, names=["tau", "coefficient"])
print(estimates.round(2).to_string(), end="\n\n")
print(f"The largest gap is {estimates['gap in SEs'].abs().max():.2f} of a standard error.\n")
print("Variances of the random effects\n")
print(pd.concat(variances, names=["tau", "effect"]).round(3).to_string(), end="\n\n")
print(*(textwrap.fill(f"Note: {note}", 80) for note in laplace.notes), sep="\n")

# %% [markdown]
# The standard errors are within 30% of the paper's at the median, and agree less well in the tails.
# A resample of six subjects often holds only three or four of them, so a few refits lie far out,
# and any bootstrap's standard errors depend heavily on those few.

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
# ## The default and calibrated methods
#
# The default method maximises the paper's likelihood by accurate integration.

# %% [script only]
section(
    "2. The same model by the default method",
    "This maximises the paper's likelihood by accurate integration. Its curves are the quantiles "
    "of a typical subject, so they lie closer together than the paper's.",
)

# %%
default = nlqmm.fit(formula, data, taus, random=random)
print(nlqmm.compare([default, mean]))

# %% [markdown]
# Its notes advise the calibrated method, which learns how the scatter changes along the curve. We
# fit that too, and check each method by the share of the measurements that lie below its curves.

# %% [script only]
section(
    "3. The calibrated method, which we recommend",
    "This also learns how the scatter changes along the curve, and gives the centiles of the "
    "whole population.",
)

# %%
calibrated = default.update(method="calibrated")
print(calibrated, end="\n\n")
own = calibrated[0.5].cov_re
print("Variances at the median:", *(f"{k} {own.loc[k, k]:.3f}" for k in own), sep="  ")
print(*(textwrap.fill(f"Note: {note}", 80) for note in calibrated[0.5].notes), sep="\n", end="\n\n")
curves = {
    "laplace": laplace.predict(level=0, rearrange=True),
    "default, typical subject": default.predict(level=0, rearrange=True),
    "calibrated, typical subject": calibrated.predict(level=0, rearrange=True),
    "calibrated, population": calibrated.forecast(level=0),
}
print("Share of all measurements below each curve\n")
shares = {name: curve.gt(data.conc, axis=0).mean() for name, curve in curves.items()}
print(pd.DataFrame(shares).T.round(2))

# %%
_, axes = plt.subplots(1, 3, figsize=(14, 4.4), sharey=True, layout="constrained")
for ax, res in zip(axes, (laplace, default, calibrated), strict=True):
    res.plot(bands=False, logy=True, population=res is calibrated, ax=ax)

# %% [markdown]
# ![The three methods' curves on a log scale](figures/indomethacin-methods.png)
#
# ## Why they differ
#
# The default method's curves, in the middle, are the quantiles of a typical subject. They leave the
# differences between subjects to the random effects, so they lie close together and hold far fewer
# than 80% of the points. The calibrated method's centiles of the population, on the right, add
# those differences back.
#
# The calibrated fit puts the variance of `A1` at zero, where the others find 0.3 to 0.6. It has
# learnt that the early, high concentrations scatter most, and so takes their spread for error. Six
# subjects cannot settle which reading is right, so do not conclude that they share one `A1`.
#
# The paper's algorithm, on the left, starts from the centile curve of all subjects together, and
# then holds the random effects fixed. So its tail curves describe the population, and here lie
# even beyond its centiles. Its variances also depend on the units of the response:

# %% [script only]
section(
    "4. Why the paper's algorithm is not the default",
    "Its answer depends on the units of the response. The default method's (quadrature) does not.",
)

# %%
with warnings.catch_warnings(action="ignore", category=nlqmm.EstimateWarning):
    for method in ("laplace", "quadrature"):
        for unit, factor in (("mg/l", 1), ("ug/l", 1000)):
            scaled = data.assign(conc=factor * data.conc)
            res = nlqmm.fit(formula, scaled, random=random, method=method)
            variance = res.cov_re.loc["A1", "A1"] / factor**2
            print(f"{method:>10}, fitted in {unit}: var(A1) = {variance:.2g} (mg/l)^2")

# %% [markdown]
# ## Report it
#
# A pharmacologist wants half-lives and exposure, and not log rates. `emmeans` gives any function of
# the parameters, or the area under the curve. We take them from the calibrated median, and set the
# mean model's estimates beside them.

# %% [script only]
section(
    "5. The answer in hours and mg/l",
    "A typical subject's kinetics by the calibrated median, with 95% intervals, and by nlme.",
)

# %%
wanted = {
    "fast half-life (h)": "log(2) / exp(lrc1)",
    "slow half-life (h)": "log(2) / exp(lrc2)",
    "area to 8 h (mg h/l)": "area(time, 0, 8)",
}
rows = {}
for name, param in wanted.items():
    rows[name] = calibrated[0.5].emmeans("~ 1", param=param).tidy().iloc[0]
    rows[name]["nlme"] = mean.emmeans("~ 1", param=param).tidy().estimate[0]
print(pd.DataFrame(rows).T[["estimate", "lower", "upper", "nlme"]].round(2))

# %% [markdown]
# > We fitted 66 concentrations from six subjects with a biexponential nonlinear quantile mixed
# > model (nlqmm, calibrated method), with independent random effects on both amplitudes and the
# > fast rate. On the median curve of a typical subject, the half-lives were 0.4 h (95% CI 0.3 to
# > 0.7) and 3.6 h (about 1.5 to 9), and the area to 8 h was 2.6 mg h/l (2.0 to 3.2). A model of the
# > mean gave values inside these intervals. Of the measurements, 3%, 45% and 95% lay below the
# > population's fitted 10th, 50th and 90th centiles. Intervals are from 200 bootstrap resamples of
# > subjects, and are rough with only six. Sampling ended at 8 h, so the slow half-life is poorly
# > determined, and we did not extrapolate the area.

# %% [script only]
if "--show" in sys.argv:
    plt.show()
