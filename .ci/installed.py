"""Try an installed nlqmm: ``python installed.py EXTRA``, beside the README's ``example.py``.

The feature of that extra must work, and those of the others must say what to install.
"""

import runpy
import sys

import joblib

import nlqmm


def plot(res):
    res.plot()


def docx(res):
    res.to_docx("table.docx")


def ode(res):
    growth = "d/dt(N) = r * N * (1 - N / K); N(0) = N0"
    orange = nlqmm.datasets.load("orange")
    call = {"equations": growth, "time": "age", "fixed": "r + K + N0 ~ 1"}
    assert nlqmm.nls("circumference ~ N", orange, **call).converged


def dask(res):
    from dask.distributed import Client

    with Client(processes=False, dashboard_address=None), joblib.parallel_config("dask"):
        res.bootstrap(8)


def main(extra):
    res = runpy.run_path("example.py")["res"]
    for name in nlqmm.datasets.names():
        assert len(nlqmm.datasets.load(name))
        assert nlqmm.datasets.describe(name)
    res.save("res.json")
    assert nlqmm.compare(nlqmm.load("res.json")).to_latex() == nlqmm.compare(res).to_latex()

    for feature in (plot, docx, ode, dask):
        name, complaint = feature.__name__, None
        try:
            feature(res)
        except ImportError as error:
            complaint = str(error)
        if name == extra:
            assert complaint is None, complaint
        else:
            assert name in (complaint or ""), f"{name} gave {complaint!r} without its extra"


if __name__ == "__main__":
    main(sys.argv[1])
