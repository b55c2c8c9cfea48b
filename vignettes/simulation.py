# %% [markdown]
# # The simulation study
#
# The four scenarios of Geraci's paper, each with 100 clusters of 10 rows, fitted by all three
# methods and by `nlrq`, with no starting values. This page is the script `simulation.py`. It takes
# about 12 minutes of processor time, and resumes from `.runs/study.jsonl` if it is interrupted.
#
# | Scenario | Curve | Errors | Random effects |
# |---|---|---|---|
# | 1 | four-parameter logistic | normal | upper asymptote and midpoint, correlated |
# | 2 | the same | chi-squared | the same |
# | 3 | logistic | chi-squared, inside the curve | midpoint |
# | 4 | biexponential | normal, shrinking along x | all four parameters |
#
# Cells hold means over the replicates, with SDs in brackets. The truth is the quantile curve of a
# cluster whose random effects are zero, which is what `calibrated` and the default method,
# `quadrature`, aim at. `nlrq` aims at the population's centile curve. The last column gives the
# number of replicates, and the paper's figures are from 500.

# %%
import json
from pathlib import Path

import pandas as pd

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
        for method in replicates:
            ours = level[(level.method == method) & level.converged]
            row = {k: cell(ours[k].mean(), ours[k].std()) for k in beta}
            row |= {k: cell(ours[k].mean()) for k in cov}
            rows[tau, method] = row | {"converged": f"{len(ours)}/{replicates[method]}"}
            if name := {"laplace": "nlqmm", "nlrq": "nlrq"}.get(method):
                row = dict(
                    zip(beta, map(cell, theirs[name]["mean"], theirs[name]["sd"]), strict=True)
                )
                if name == "nlqmm":
                    order = [cov[0], cov[2], cov[1]] if len(cov) == 3 else cov
                    row |= dict(zip(order, map(cell, theirs["covariance"]), strict=True))
                rows[tau, f"  paper's {method}"] = row
    table = pd.DataFrame({key: pd.Series(row) for key, row in rows.items()}).T
    print(table[[*truth.index, "converged"]].fillna("").to_string())


# %% [markdown]
# ## Scenario 1

# %%
report(1, calibrated=100, quadrature=200, laplace=200, nlrq=200)

# %% [markdown]
# The calibrated method finds the curve and both variances at every level. The default method finds
# the midpoint and its variance. In the tails its upper asymptote leans toward the median, with a
# variance that is 12% to 15% high, because the random effects take up part of the errors.
#
# `laplace` and `nlrq` agree with the paper, to a quarter of its SDs. At the tail levels both
# put the midpoint about 2.7 from the truth, because they follow the population's centile curve.
#
# ## Scenario 2

# %%
report(2, calibrated=100, quadrature=200, laplace=200, nlrq=200)

# %% [markdown]
# The pattern is the same, and so is the agreement with the paper. At τ = 0.9, in the errors' long
# tail, the default method's variance of the upper asymptote is half as large again as the truth.
# The calibrated method's is within 3% of it.
#
# ## Scenario 3

# %%
report(3, calibrated=100, quadrature=200, laplace=200, nlrq=200)

# %% [markdown]
# The errors here lie inside the curve, which no method assumes. Even so, the calibrated method is
# within about 0.02 of every true value. The default method is within 0.1, though it more than
# doubles the variance at τ = 0.9. The paper's fits fail at that level, and ours do not.
#
# **Here we differ from the paper, even for plain `nlrq`.** Its median midpoint is 3.18, where the
# generator that it states has 3.47. So its table seems to come from another generator. Ours is the
# stated one.
#
# ## Scenario 4

# %%
report(4, calibrated=40, quadrature=40, laplace=200, nlrq=200)

# %% [markdown]
# Off the median the true quantile curve is not a biexponential, so there is no truth to show. The
# paper's mean of `lrc2` at τ = 0.1 is −∞. The large SDs of `laplace` and `nlrq` at that level come
# from a few fits in which the two terms nearly cancel, and which warn that the data barely
# determine them.
#
# **We differ from the paper here too.** Its median `A2` is about 1.0 by both of its estimators,
# where its stated generator has 0.4.
#
# At the median the default method finds the curve, but overstates the variances of `A1` and `lrc1`.
# The errors are largest at early times, where those two effects act, and it gives all rows one
# scale. The calibrated method learns the scatter, and its four variances are 0.08 to 0.10. In the
# tails its variances of `A2` and `lrc2` range from 0.03 to 0.28. The fitted curve only approximates
# the true quantile curve there, so they should not be read as the variances of the generator.
