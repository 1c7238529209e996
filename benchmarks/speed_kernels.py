"""The kernels of a large fit against their floors: our uncorrected pass, and reading the data."""

import time
from collections import Counter
from contextlib import ExitStack
from functools import partial
from itertools import pairwise
from unittest.mock import patch

import numpy as np
from common import Figure, duration, logistic_data, time_in_turn
from speed_recs import MILLION, recs

from mecore import _kernels

PASS = "glm.sums"
UNCORRECTED = f"{PASS}, uncorrected"


def profile(fit):
    """Each kernel's seconds in a fit, and the rows that it visited if it takes a block."""
    seconds, rows = Counter(), Counter()

    def timed(name, kernel, *arguments):
        start = time.perf_counter()
        result = kernel(*arguments)
        if name in (PASS, "scores.score_sums") and arguments[2] is None:
            name = UNCORRECTED
        seconds[name] += time.perf_counter() - start
        blocks = (b - a for a, b in pairwise(arguments) if type(a) is type(b) is int)
        rows[name] += next(blocks, 0)
        return result

    with ExitStack() as patches:
        for module_name in _kernels._MODULES:
            module = getattr(_kernels, module_name)
            for name, kernel in list(vars(module).items()):
                if type(kernel) is type(len) and not name.startswith("_"):
                    wrapped = partial(timed, f"{module_name}.{name}", kernel)
                    patches.enter_context(patch.object(module, name, wrapped))
        fit()
    return seconds, rows


def kernels():
    sd = np.random.default_rng(1).uniform(0.3, 0.7, MILLION)
    (y, X) = logistic_data(MILLION)
    reading = time_in_turn(lambda: (X.max(), y.max()), rounds=9)[0]
    speed = f"{(X.nbytes + y.nbytes) / reading / 1e9:.1f} GB/s"
    yield Figure("floor: NumPy reads 1,000,000 rows once", duration(reading), speed, None)
    fits = {
        "known SD": partial(recs, y, X),
        "SD per row": partial(recs, *logistic_data(MILLION, sd), sd),
        "two covariates": partial(recs, *logistic_data(MILLION, n_noisy=2), n_noisy=2),
    }
    naive, shown = None, set()
    for case, fit in fits.items():
        runs = sorted((profile(fit) for _ in range(5)), key=lambda run: run[0].total())
        seconds, rows = runs[2]
        naive = naive or seconds[UNCORRECTED] / rows[UNCORRECTED] * MILLION
        for name, spent in seconds.most_common():
            if spent < 0.05 * seconds.total() or (name in shown and name != PASS):
                continue
            shown.add(name)
            passes = rows[name] / MILLION
            each = spent / passes if passes > 0.9 else spent
            ours = duration(each) + (f" a pass, {passes:.1f} passes" if passes > 0.9 else " in all")
            against = f"the uncorrected pass; {each / reading:.2g} reads"
            yield Figure(f"kernel `{name}`, {case}", ours, against, each / naive)


CASES = {"kernels": kernels}
