"""The script with which release 0.1.0 wrote the folder version1_pandas21, under pandas 2.1.1.

Its files hold labels that later versions of pandas spell differently, and terms that later
releases code differently. They stand for files that users hold, so they are never written again.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import nlqmm

FOLDER = Path(__file__).parent / "version1_pandas21"
# Offsets and not their names, so that the tests can build the same labels under any pandas.
FREQUENCIES = [
    pd.offsets.YearEnd(),
    pd.offsets.YearEnd(2, month=6),
    pd.offsets.QuarterEnd(startingMonth=3),
    pd.offsets.MonthEnd(),
    pd.offsets.Week(weekday=2),
    pd.offsets.Day(),
    pd.offsets.Hour(6),
    pd.offsets.Minute(15),
    pd.offsets.Second(),
    pd.offsets.Milli(),
    pd.offsets.Micro(),
    pd.offsets.Nano(),
]
DAYS = pd.to_datetime(["2024-07-01", "2024-01-01", "2024-03-01", "2023-05-01"])
PERIODS = [pd.period_range("2020-01-01", periods=12, freq=each) for each in FREQUENCIES]
LABELS = {
    "years": PERIODS[0][:4],
    "hours": PERIODS[6][:4],
    "zoned": DAYS.tz_localize("Europe/Rome"),
    "durations": DAYS - DAYS[1],
    "intervals": pd.cut(DAYS, pd.to_datetime([f"202{k}-02-01" for k in "3456"]).union(DAYS[1:3])),
    "tuples": pd.Series(list(zip(PERIODS[0][:4], DAYS, strict=True))),
    "text": pd.array([*"badc"], dtype="string"),
}
TERMS = {
    **{name: f"factor({name})" for name in LABELS if name != "tuples"},
    "tuples": "x",
    "position": "relevel(factor(k), ref=2)",
    "count": "C(m, contr.treatment(3))",
    "knots": "bs(x, df=5, lower_bound=2, upper_bound=7)",
}


def data():
    rows = np.arange(12)
    frame = pd.DataFrame({"x": rows**1.5 / 4, "k": rows % 3, "m": rows % 3 + 1, "g": rows // 3})
    frame["y"] = np.sin(rows) + 3 * frame.g
    for name, labels in LABELS.items():
        frame[name] = pd.Series(labels).take(frame.g).array
    return frame.set_axis(pd.MultiIndex.from_arrays(PERIODS))


if __name__ == "__main__":
    assert (nlqmm.__version__, pd.__version__) == ("0.1.0", "2.1.1")
    warnings.simplefilter("ignore", nlqmm.NlqmmWarning)
    FOLDER.mkdir()
    frozen = {}
    for name, term in TERMS.items():
        frame = data() if name == "years" else data().reset_index(drop=True)
        estimator = nlqmm.nls if "factor(" in term and name in LABELS else nlqmm.nlme
        group = name if name in LABELS else "g"
        result = estimator("y ~ A", frame, fixed=f"A ~ {term}", group=group)
        result.save(FOLDER / f"{name}.json")
        frozen[name] = {"params": result.params.to_dict(), "fitted": result.predict().tolist()}
    (FOLDER / "figures.json").write_text(json.dumps(frozen) + "\n")
