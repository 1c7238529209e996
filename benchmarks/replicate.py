"""Rerun the published simulations, and print ours beside the published, which are in brackets."""

import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import freedman2004
import iturria1997
import yi2015
import zucker2013
from common import chosen, print_table
from threadpoolctl import threadpool_limits

import mecore as me

NAMES = me.simulate.scenario_names()
SET_D = [name for name in NAMES if name.startswith("D")]
TABLES = {
    "recs": (zucker2013.HEADER, zucker2013.recs_rows, NAMES),
    "laws": (["scenario", "normal", "skewnormal", "empirical"], zucker2013.fitted_law_rows, SET_D),
    "rivals": (zucker2013.HEADER, zucker2013.rival_rows, [n for n in NAMES if n not in SET_D]),
    "freedman": (freedman2004.HEADER, freedman2004.rows, freedman2004.SCENARIOS),
    "bayes": (zucker2013.HEADER, zucker2013.bayes_rows, ["A1-0.5", "A1-1", "B2-0.5", "B2-1", "C1"]),
    "limits": (yi2015.LIMITS_HEADER, yi2015.limit_rows, list(yi2015.DESIGNS)),
    "yi": (yi2015.HEADER, yi2015.rows, list(yi2015.DESIGNS)),
    "iturria": (iturria1997.HEADER, iturria1997.rows, list(iturria1997.ESTIMATORS)),
}


def prepare_worker():
    threadpool_limits(1)
    warnings.simplefilter("ignore", me.MecoreWarning)  # the tables count the failures


if __name__ == "__main__":
    # Small fits hold the GIL, so scenarios run in processes, those of set C first as the slowest.
    with ProcessPoolExecutor(initializer=prepare_worker) as pool:
        for table in chosen(TABLES, __doc__):
            (header, rows_of, names), start = TABLES[table], time.perf_counter()
            jobs = {
                name: pool.submit(rows_of, name)
                for name in sorted(names, key=lambda n: n[0] != "C")
            }
            print_table(header, (row for name in names for row in jobs[name].result()))
            print(f"\n{table}: {time.perf_counter() - start:.0f} s\n")
