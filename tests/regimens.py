"""Event tables, and their concentrations by solving the differential equations."""

from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

ORAL = "DV ~ superpose(SSoral1(AMT, TIME, lKa, lCl, lV))"
BOLUS = "DV ~ superpose(SSbolus1(AMT, TIME, lCl, lV))"
TRUTH = {"lKa": 0.2, "lCl": 1.0, "lV": 3.3}


def table(*rows):
    """Return one subject's table from dicts, with blanks where a row says nothing."""
    return pd.DataFrame(rows).reset_index(drop=True)


def random_regimen(rng, infusions):
    """Draw single doses, additional ones, runs, steady states and resets, with samples between."""
    rows, time = [], 0.0
    for _ in range(5):
        dose = {
            "TIME": time,
            "AMT": rng.integers(1, 5) * 25.0,
            "EVID": 1,
            "CMT": rng.integers(1, 3),
        }
        interval, kind = float(rng.integers(4, 13)), rng.integers(7)
        if infusions and dose["CMT"] == 2 and rng.random() < 0.7:
            length = rng.uniform(0.5, 2.5 * interval)
            dose |= {"DUR": length} if rng.random() < 0.5 else {"RATE": dose["AMT"] / length}
        if kind in (1, 2, 3):
            dose |= {"II": interval, "ADDL": rng.integers(8), "SS": kind - 1}
        elif kind == 4:
            time = dose["TIME"] = rng.choice([0.0, time])
            dose |= {"EVID": 4}
        elif kind == 5:
            rows.append({"TIME": time, "EVID": 3})
        copies = 6 if kind == 6 else 1
        doses = [dose | {"TIME": time + k * interval} for k in range(copies)]
        samples = [{"TIME": t, "EVID": 0, "DV": t} for t in time + rng.uniform(0, 70, 4)]
        rows += sorted(doses + samples, key=lambda row: row["TIME"])
        time = rows[-1]["TIME"] + 1
    names = ["TIME", "DV", "AMT", "EVID", "CMT", "ADDL", "II", "SS", "RATE", "DUR"]
    return table(*rows).reindex(columns=names)


def solved(events, ka, cl, v, q=0.0, v2=1.0, lag=0.0):
    """Return each sample's concentration. CMT 1 is a depot, and 2 the central compartment."""
    rates = np.array([[-ka, 0, 0], [ka, -(cl + q) / v, q / v2], [0, q / v, -q / v2]])
    events = events.fillna(0)
    period, found = (events.EVID.isin([3, 4]) | (events.SS == 1)).cumsum(), np.zeros(len(events))
    for row in events[events.AMT > 0].itertuples():
        later = (period == period[row.Index]) & (events.index > row.Index) & (events.EVID == 0)
        steps = np.arange(-int(130 / row.II) if row.SS else 0, row.ADDL + 1)
        starts, into = row.TIME + lag + row.II * steps, np.eye(3)[int(row.CMT) - 1]
        length = row.AMT / row.RATE if row.RATE else row.DUR
        knots, state, seen = (
            np.unique([*events.TIME[later], *starts, *starts + length]),
            0 * into,
            {},
        )
        for span in pairwise([*knots, knots[-1] + 1]):
            seen[span[0]] = state[1] / v
            running = np.sum((starts <= span[0]) & (span[0] < starts + length))
            inflow = into * row.AMT * running / (length or 1)
            state = state + into * row.AMT * (not length and span[0] in starts)
            slope = lambda _, a, inflow=inflow: rates @ a + inflow  # noqa: E731
            state = solve_ivp(slope, span, state, "DOP853", rtol=1e-9, atol=1e-10).y[:, -1]
        found[later] += [seen[time] for time in events.TIME[later]]
    return found[events.EVID == 0]


def study(rng, subjects, doses, times, interval=12.0, error=0.15):
    """Draw an oral study with lognormal effects and errors, as a table with a row for each dose."""
    given, frames = interval * np.arange(doses), []
    for subject in range(subjects):
        ka, cl, v = np.exp(np.array([*TRUTH.values()]) + rng.normal(0, [0, 0.3, 0.2]))
        at = np.asarray(times(rng) if callable(times) else times, dtype=float)
        since = (at[:, None] - given).clip(0)
        curve = 100 * ka / (v * ka - cl) * (np.exp(-cl / v * since) - np.exp(-ka * since)).sum(1)
        samples = pd.DataFrame({"TIME": at, "DV": curve * rng.lognormal(0, error, len(at))})
        both = pd.concat(
            [samples.assign(EVID=0), pd.DataFrame({"TIME": given, "AMT": 100, "EVID": 1})]
        )
        frames.append(both.sort_values("TIME", kind="stable").assign(ID=subject))
    return pd.concat(frames, ignore_index=True)
