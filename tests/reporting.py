"""Fits and readers shared by the tests of summaries, comparisons and plots."""

import shutil
import subprocess
import warnings
from functools import cache
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest

import nlqmm

LOGISTIC = "circumference ~ SSlogis(age, Asym, xmid, scal)"
LABELS = [
    "<b>",
    "a_b & 50%",
    "=1+1",
    "$x$",
    "a|b",
    r"\input{x}\\",
    "[1] x",
    "*y* --z",
    "Größe",
    "#1 ^2 &amp;",
    'say "a,b"',
]


def booted(result, n_boot=12, **options):
    """Bootstrap briefly. So few refits may draw warnings, which are not under test here."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", nlqmm.NlqmmWarning)
        return result.bootstrap(n_boot=n_boot, n_jobs=1, **options)


def orange(estimator=nlqmm.fit, data=None, formula=LOGISTIC, **options):
    """Fit the orange trees, with a random asymptote where the estimator has random effects."""
    if estimator in (nlqmm.fit, nlqmm.nlme):
        options.setdefault("random", "Asym ~ 1")
    data = nlqmm.datasets.load("orange") if data is None else data
    with warnings.catch_warnings():
        # In these units the paper's algorithm collapses the random effects, and says so.
        warnings.simplefilter("ignore", nlqmm.EstimateWarning)
        return estimator(formula, data, group="Tree", **options)


@cache
def orange_levels():
    return booted(orange(tau=[0.25, 0.75]))


@cache
def soybean_mean():
    return nlqmm.nlme(
        "weight ~ SSlogis(Time, Asym, xmid, scal)",
        nlqmm.datasets.load("soybean"),
        fixed=["Asym ~ Year * Variety", "xmid ~ Year + Variety", "scal ~ Year"],
        random="Asym ~ 1",
        group="Plot",
        variance="power",
    )


def lines_data(labels, seed=0):
    """Straight lines, one a label, with correlated intercepts and slopes."""
    rng = np.random.default_rng(seed)
    u = rng.multivariate_normal([0, 0], [[4, 1], [1, 1]], len(labels)).repeat(6, axis=0)
    t = np.tile(np.arange(6.0), len(labels))
    y = 10 + u[:, 0] + (2 + u[:, 1]) * t + rng.normal(0, 0.5, len(t))
    return pd.DataFrame({"y": y, "t": t, "id": np.repeat(labels, 6)})


@cache
def awkward():
    """A fit whose factor levels, cluster labels and column names are full of markup."""
    data = lines_data(LABELS).rename(columns={"y": "=$y_1$", "t": "$t^$", "id": "_<i>&"})
    arms = np.random.default_rng(0).permutation(np.resize(["base", *LABELS], len(data)))
    data["_arm"] = pd.Categorical(arms, ["base", *LABELS])
    return nlqmm.nlme(
        "`=$y_1$` ~ a + b * `$t^$`",
        data,
        fixed=["a ~ _arm", "b ~ 1"],
        random="a + b ~ 1",
        group="_<i>&",
    )


class Page(HTMLParser):
    """What a browser would show: the rows of cells, the bold texts and the tags."""

    def __init__(self, html):
        super().__init__()
        self.rows, self.bold, self.tags, self._open = [], [], set(), []
        self.feed(html)
        assert not self._open

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self._open.append(tag)
        if tag == "tr":
            self.rows.append([])
        elif tag in ("td", "th"):
            self.rows[-1].append("")

    def handle_endtag(self, tag):
        assert self._open.pop() == tag

    def handle_data(self, data):
        if {"td", "th"} & set(self._open):
            self.rows[-1][-1] += data
        if "strong" in self._open:
            self.bold.append(data)


def typeset(latex, folder):
    """Compile LaTeX with no packages, and return the text of the page."""
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        pytest.skip("pdflatex and pdftotext are needed")
    (folder / "table.tex").write_text(
        "\\documentclass{article}\\pdfpagewidth=60cm\\pdfpageheight=60cm\\textheight=50cm\n"
        f"\\begin{{document}}\n{latex}\n\\end{{document}}\n",
        encoding="utf-8",
    )
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "table.tex"]
    run = subprocess.run(command, cwd=folder, capture_output=True, check=False)
    assert run.returncode == 0, run.stdout.decode(errors="replace")[-1500:]
    command = ["pdftotext", "-layout", "table.pdf", "-"]
    return subprocess.run(command, cwd=folder, capture_output=True, check=True).stdout.decode()
