"""Rerun the published simulations, 1,000 runs each, and print ours beside the published."""

from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from common import chosen, print_table
from threadpoolctl import threadpool_limits

import mecore as me

RUNS = 1000
METHODS = {"naive": "naive", "recs": "recs"}
PUBLISHED = pd.read_csv(Path(__file__).parents[1] / "tests/reference/zucker2013.csv")
PUBLISHED = PUBLISHED.replace({"parameter": {"intercept": "Intercept"}})


def rerun(name):
    return me.simulate.study(name, METHODS, n_runs=RUNS, rng=list(name.encode()))


def disagreements(ours, theirs):
    # The published median's error is that of 1,000 draws with its IQR-SD.
    error = np.hypot(ours["median_mcse"], 1.2533 * theirs.iqr_sd / RUNS**0.5)
    checks = {
        "median": abs(ours["median"] - theirs["median"]) > 3 * error,
        "IQR-SD": abs(ours["iqr_sd"] / theirs.iqr_sd - 1) > 0.2,
        "coverage": abs(ours["coverage"] - theirs.coverage) > 0.03 + 1e-9,
        "failures": ours["failures"] > theirs.failures + 0.005 * RUNS,
    }
    return ", ".join(name for name, failed in checks.items() if failed)


def beside(ours, theirs, digits):
    return f"{ours:.{digits}f}" + ("" if np.isnan(theirs) else f" ({theirs:.{digits}f})")


def rows(name, table):
    published = PUBLISHED[(PUBLISHED.scenario == name) & PUBLISHED.method.isin(METHODS)]
    for _, theirs in published.iterrows():
        ours = table.loc[theirs.method, theirs.parameter]
        figures = [beside(ours[key], theirs[key], 3) for key in ("median", "iqr_sd", "coverage")]
        failures = beside(ours["failures"], theirs.failures, 0)
        yield name, theirs.method, theirs.parameter, *figures, failures, disagreements(ours, theirs)


if __name__ == "__main__":
    names = chosen(dict.fromkeys(me.simulate.scenario_names()), __doc__)
    # Small fits hold the GIL, so scenarios run in processes, the slowest first.
    with ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool:
        tables = {
            name: pool.submit(rerun, name) for name in sorted(names, key=lambda n: n[0] != "C")
        }
        header = [
            "scenario",
            "method",
            "term",
            "median",
            "IQR-SD",
            "coverage",
            "failures",
            "differs in",
        ]
        print_table(header, (row for name in names for row in rows(name, tables[name].result())))
