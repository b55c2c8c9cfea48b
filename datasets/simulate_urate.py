"""Simulate the trial in urate.csv, and print its true centiles. It uses scipy, and not nlqmm.

Run it in this folder: python simulate_urate.py
"""

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

ABSORPTION, CLEARANCE, VOLUME = 1.0, 4.0, 60.0  # 1/h, l/h and l
BASELINE, IC50, TURNOVER = 9.0, 1.0, np.log(2) / 12  # mg/dl, mg/l and 1/h

# The SDs of logarithms: of each patient's clearance, IC50 and baseline, and of the two assays.
BETWEEN_PATIENTS = (0.3, 0.4, 0.12)
CONC_ERROR, URATE_ERROR = 0.15, 0.05

ARMS = {"placebo": 0, "100 mg": 100, "400 mg": 400}
PATIENTS_PER_ARM = 12
CONC_TIMES = [1, 3, 8, 24, 48]
URATE_TIMES = [0, 8, 24, 48, 72]


def true_courses(
    amounts: np.ndarray, days: int, times: list[int], rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw patients who take these amounts daily, and return their concentrations and urate."""
    factors = np.exp(rng.normal(0, BETWEEN_PATIENTS, (len(amounts), 3)))
    clearance, ic50, baseline = (factors * [CLEARANCE, IC50, BASELINE]).T
    elimination = clearance / VOLUME

    def concentration(time: float) -> np.ndarray:
        since = np.maximum(time - 24 * np.arange(days), 0)[:, None]
        shape = (np.exp(-elimination * since) - np.exp(-ABSORPTION * since)).sum(axis=0)
        return amounts / VOLUME * ABSORPTION / (ABSORPTION - elimination) * shape

    def change(time: float, urate: np.ndarray) -> np.ndarray:
        return TURNOVER * (baseline * ic50 / (ic50 + concentration(time)) - urate)

    solved = solve_ivp(change, (0, max(times)), baseline, t_eval=times, rtol=1e-9, atol=1e-9)
    return np.column_stack([concentration(time) for time in times]), solved.y


def trial() -> pd.DataFrame:
    """Return the event table, with a row for each dose and one for each visit."""
    rng = np.random.default_rng(0)
    arms = np.repeat(list(ARMS), PATIENTS_PER_ARM)
    times = sorted({*CONC_TIMES, *URATE_TIMES})
    conc, urate = true_courses(np.array([ARMS[arm] for arm in arms]), 1, times, rng)
    conc *= np.exp(rng.normal(0, CONC_ERROR, conc.shape))
    urate *= np.exp(rng.normal(0, URATE_ERROR, urate.shape))

    rows = []
    for k, arm in enumerate(arms):
        for j, time in enumerate(times):
            visit = {"ID": k + 1, "Arm": arm, "TIME": time}
            measured = {}
            if ARMS[arm] and time in CONC_TIMES:
                measured["conc"] = float(f"{conc[k, j]:.3g}")
            if time in URATE_TIMES:
                measured["urate"] = round(urate[k, j], 2)
            if measured:
                rows.append(visit | measured)
            if ARMS[arm] and time == 0:
                rows.append(visit | {"AMT": ARMS[arm]})
    return pd.DataFrame(rows, columns=["ID", "Arm", "TIME", "AMT", "conc", "urate"])


def true_centiles(daily: float, patients: int = 40_000) -> np.ndarray:
    """Return the 10th, 50th and 90th centiles of measured urate after a week of daily doses."""
    rng = np.random.default_rng(1)
    _, urate = true_courses(np.full(patients, daily), 7, [168], rng)
    measured = urate[:, 0] * np.exp(rng.normal(0, URATE_ERROR, patients))
    return np.quantile(measured, [0.1, 0.5, 0.9])


if __name__ == "__main__":
    trial().to_csv("urate.csv", index=False, float_format="%g")
    for dose in (50, 100, 150, 200):
        print(f"{dose} mg:", true_centiles(dose).round(2))
