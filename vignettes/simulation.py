# %% [markdown]
# # The simulation study
#
# The four scenarios of Geraci's paper, each with 100 clusters of 10 rows, fitted by `nlrq` and by
# both methods with no starting values. This page is the script `simulation.py`. It takes five to
# ten minutes on two cores, and resumes from `.runs/study.jsonl` if it is interrupted.
#
# | Scenario | Curve | Errors | Random effects |
# |---|---|---|---|
# | 1 | four-parameter logistic | normal | upper asymptote and midpoint, correlated |
# | 2 | the same | chi-squared | the same |
# | 3 | logistic | chi-squared, inside the curve | midpoint |
# | 4 | biexponential | normal, shrinking along x | all four parameters |
#
# Cells hold means over the replicates, with SDs in brackets. The truth is the quantile curve of a
# cluster whose random effects are zero, which is what the default method, `quadrature`, aims at.
# `nlrq` aims at the population's centile curve. The paper's figures are from 500 replicates.

# %%
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import nlqmm
from nlqmm import simulation

root = Path(__file__).parents[1]
paper = json.loads((root / "tests/reference/published.json").read_text())
checkpoint = root / ".runs/study.jsonl"
checkpoint.parent.mkdir(exist_ok=True)


def cell(mean, sd=None):
    if pd.isna(mean):
        return "-"
    return f"{mean:.2f}" if sd is None else f"{mean:.2f} ({sd:.2f})"


def report(scenario, **replicates):
    fits = pd.concat(
        simulation.study(scenario, methods=[method], replicates=count, checkpoint=checkpoint)
        for method, count in replicates.items()
    )
    rows = {}
    for tau, level in fits.groupby("tau"):
        truth = simulation.truth(scenario, tau)
        beta, cov = truth.index[:4], truth.index[4:]
        theirs = paper[f"scenario{scenario}"][str(tau)]
        rows[tau, "truth"] = truth.map(cell)
        for method, name in (("quadrature", None), ("laplace", "nlqmm"), ("nlrq", "nlrq")):
            ours = level[(level.method == method) & level.converged]
            row = {k: cell(ours[k].mean(), ours[k].std()) for k in beta}
            row |= {k: cell(ours[k].mean()) for k in cov}
            rows[tau, method] = row | {"converged": f"{len(ours)}/{replicates[method]}"}
            if name:
                row = dict(
                    zip(beta, map(cell, theirs[name]["mean"], theirs[name]["sd"]), strict=True)
                )
                if name == "nlqmm":
                    order = [cov[0], cov[2], cov[1]] if len(cov) == 3 else cov
                    row |= dict(zip(order, map(cell, theirs["covariance"]), strict=True))
                rows[tau, f"  paper's {method}"] = row
    table = pd.DataFrame({key: pd.Series(row) for key, row in rows.items()}).T
    print(table[[*truth.index, "converged"]].fillna("").to_string())
    return fits


# %% [markdown]
# ## Scenario 1

# %%
fits = report(1, quadrature=500, laplace=200, nlrq=200)

# %% [markdown]
# The default method finds the midpoint and its variance at every level. In the tails the upper
# asymptote leans toward the median, and its variance is 12% to 15% high: ten rows do not fully
# separate a cluster's effect from its errors.
#
# `laplace` and `nlrq` agree with the paper, to a quarter of its SDs. At the tail levels both
# put the midpoint about 2.7 from the truth, because they follow the population's centile curve.
#
# ## Scenario 2

# %%
fits = report(2, quadrature=200, laplace=200, nlrq=200)

# %% [markdown]
# The pattern is the same, and so is the agreement with the paper. At τ = 0.9, in the errors' long
# tail, the default method's variance of the upper asymptote is half as large again as the truth.
#
# ## Scenario 3

# %%
fits = report(3, quadrature=200, laplace=200, nlrq=200)

# %% [markdown]
# The default method is within 0.1 of the true curve's parameters at every level, though it more
# than doubles the variance at τ = 0.9. The paper's fits fail at that level, and ours do not.
#
# **Here we differ from the paper, even for plain `nlrq`.** Its median midpoint is 3.18, where the
# generator that it states has 3.47. So its table seems to come from another generator. Ours is the
# stated one.
#
# ## Scenario 4

# %%
fits = report(4, quadrature=50, laplace=200, nlrq=200)

# %% [markdown]
# Off the median the true quantile curve is not a biexponential, so there is no truth to show. The
# paper's mean of `lrc2` at τ = 0.1 is −∞. Our large SDs at that level come from a few fits in which
# the two terms nearly cancel, and which warn that the data barely determine them.
#
# **We differ from the paper here too.** Its median `A2` is about 1.0 by both of its estimators,
# where its stated generator has 0.4.
#
# At the median the default method finds the curve, but overstates the variances of `A1` and `lrc1`.
# The errors are largest at early times, where those two effects act, and the model gives all rows
# one scale. With errors of one size, the variances come out near their true 0.1:

# %%
warnings.simplefilter("ignore", nlqmm.EstimateWarning)
model, rng = simulation.specification(4), np.random.default_rng(0)
cluster, variances = np.repeat(np.arange(100), 10), []
for _ in range(10):
    a1, lrc1, a2, lrc2 = rng.normal([2, 0.8, 0.4, -1.5], 0.1**0.5, (100, 4))[cluster].T
    x = rng.uniform(0, 8, 1000)
    y = a1 * np.exp(-np.exp(lrc1) * x) + a2 * np.exp(-np.exp(lrc2) * x) + rng.normal(0, 0.16, 1000)
    variances.append(np.diag(nlqmm.fit(data={"y": y, "x": x, "cluster": cluster}, **model).cov_re))
print(np.mean(variances, axis=0).round(2))

# %% [markdown]
# A few default fits put the variance of `lrc2` at zero. Integration error is not the cause, as
# eight times the nodes find next to no variance either:

# %%
for row in fits[(fits.method == "quadrature") & (fits["var(lrc2)"] < 0.001)].itertuples():
    data = simulation.generate(4, seed=row.replicate)
    fine = nlqmm.fit(data=data, tau=row.tau, **model, control=nlqmm.Control(nodes=2048))
    print(f"Replicate {row.replicate}, tau {row.tau}: {fine.cov_re.loc['lrc2', 'lrc2']:.3f}")
