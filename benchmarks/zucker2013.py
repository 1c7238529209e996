"""The simulations of Zucker et al. (2013)."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import mecore as me

HEADER = ["scenario", "method", "term", "median", "IQR-SD", "coverage", "failures", "differs in"]
PUBLISHED = pd.read_csv(Path(__file__).parents[1] / "tests/reference/zucker2013.csv")
PUBLISHED = PUBLISHED.replace({"parameter": {"intercept": "Intercept"}})
PUBLISHED_RUNS = 1000
RIVAL_RUNS = 300
AS_PUBLISHED = {"recs": me.RECS("hermite")}
LAMBDAS = np.arange(0.5, 2, 0.2)


def recs_rows(name):
    methods = {"naive": "naive"} | AS_PUBLISHED
    return compared(name, me.simulate.study(name, methods, rng=list(name.encode())))


def rival_rows(name):
    """The rivals assume normal error of constant variance. Huang and Wang get two replicates."""
    scenario = me.simulate.scenario(name)
    options = {"n_runs": RIVAL_RUNS, "rng": list(name.encode())}
    size = {"variance": 1.0} if name.startswith("C") else {}
    errors = {key: me.Additive(spec.measured, **size) for key, spec in scenario.errors.items()}
    methods = {
        f"simex_{kind}": me.SIMEX(LAMBDAS, 20, kind) for kind in ("linear", "quadratic", "rational")
    }
    tables = [
        me.simulate.study(
            replace(scenario, errors=errors),
            methods | {"novick_stefanski": "complex_score"},
            **options,
        ),
        me.simulate.study(with_replicates(scenario), ["huang_wang"], **options),
    ]
    rows = compared(name, pd.concat(tables), RIVAL_RUNS)
    return [row for row in rows if row[2] in ("x", "x1")]


def bayes_rows(name):
    """The published rows seem to rest on 100 runs, so their errors are taken to be those of 100."""
    methods = {
        f"mcmc_eta{scale}": me.Bayes(3000, n_warmup=500, n_chains=1, prior_scale=scale)
        for scale in (10, 100)
    }
    table = me.simulate.study(name, methods, n_runs=100, rng=list(name.encode()))
    return [row for row in compared(name, table, 100, 100) if row[2] in ("x", "x1")]


def with_replicates(scenario):
    def generate(rng):
        x, data = scenario.generate.population(rng)
        for number in "12":
            readings = scenario.generate.measure(rng, x, data, inflation=2)
            data |= {f"{column}_{number}": values for column, values in readings.items()}
        return data

    errors = {
        key: me.Additive([f"{s.measured}_1", f"{s.measured}_2"])
        for key, s in scenario.errors.items()
    }
    return replace(scenario, generate=generate, errors=errors)


def compared(name, table, runs=PUBLISHED_RUNS, their_runs=PUBLISHED_RUNS):
    rows = []
    for _, theirs in PUBLISHED[PUBLISHED.scenario == name].iterrows():
        if (theirs.method, theirs.parameter) in table.index:
            ours = table.loc[theirs.method, theirs.parameter].copy()
            ours["failures"] *= PUBLISHED_RUNS / runs
            figures = [
                beside(ours[key], theirs[key], 3) for key in ("median", "iqr_sd", "coverage")
            ]
            figures += [
                beside(ours["failures"], theirs.failures, 0),
                disagreements(ours, theirs, their_runs),
            ]
            rows.append((name, theirs.method, theirs.parameter, *figures))
    return rows


def disagreements(ours, theirs, their_runs):
    # The published median's error is that of its runs with its IQR-SD.
    error = np.hypot(ours["median_mcse"], 1.2533 * theirs.iqr_sd / their_runs**0.5)
    checks = {
        "median": abs(ours["median"] - theirs["median"]) > 3 * error,
        "IQR-SD": abs(ours["iqr_sd"] / theirs.iqr_sd - 1) > 0.2,
        "coverage": abs(ours["coverage"] - theirs.coverage) > 0.03 + 1e-9,
        "failures": ours["failures"] > theirs.failures + 0.005 * PUBLISHED_RUNS,
    }
    return ", ".join(name for name, failed in checks.items() if failed)


def beside(ours, theirs, digits):
    return f"{ours:.{digits}f}" + ("" if np.isnan(theirs) else f" ({theirs:.{digits}f})")


def fitted_law_rows(name):
    """Set D again, with the error's shape taken from the validation rows."""
    scenario, medians = me.simulate.scenario(name), []
    for law in ("normal", "skewnormal", "empirical"):
        design = replace(scenario, errors={"x": me.Additive("w", law=law)})
        table = me.simulate.study(design, AS_PUBLISHED, n_runs=RIVAL_RUNS, rng=list(name.encode()))
        medians.append("{median:.2f} ± {median_mcse:.2f}".format(**table.loc["recs", "x"]))
    return [(name, *medians)]
