"""Results of R packages on public data sets."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.testing import assert_allclose

PEERS = json.loads((Path(__file__).parent / "reference/peers.json").read_text())


def assert_same_values(ours, theirs, rtol):
    assert_allclose(ours[list(theirs)], list(theirs.values()), rtol=rtol)


def assert_within_monte_carlo_error(fit, case, n_draws):
    theirs, one_draw, their_error = (
        pd.Series(case[key]) for key in ("coefficients", "sd_at_B1", "se_of_reference")
    )
    error = np.hypot(one_draw / n_draws**0.5, their_error)
    assert (abs(fit.params[theirs.index] - theirs) < 3 * error).all(), fit.params
