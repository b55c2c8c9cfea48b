# %% [markdown]
# # The simulation study
#
# The four scenarios of Geraci's paper, each with 100 clusters of 10 rows, fitted by `nlrq` and by
# both methods with no starting values. This page is the script `simulation.py`. It takes about a
# quarter of an hour on two cores, and resumes from `.runs/study.jsonl` if it is interrupted.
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


# %% [markdown]
# ## Scenario 1

# %%
report(1, quadrature=500, laplace=200, nlrq=200)

# %% [markdown]
# S1
#
# ## Scenario 2

# %%
report(2, quadrature=200, laplace=200, nlrq=200)

# %% [markdown]
# S2
#
# ## Scenario 3

# %%
report(3, quadrature=200, laplace=200, nlrq=200)

# %% [markdown]
# S3
#
# ## Scenario 4

# %%
report(4, quadrature=50, laplace=200, nlrq=200)

# %% [markdown]
# S4
