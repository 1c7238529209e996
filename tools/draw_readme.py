"""Draw docs/readme.png from a simulated study, in which the truth is known."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy.special import expit

import mecore as me

rng = np.random.default_rng(0)
x = rng.normal(size=5000)
data = {"y": rng.random(x.size) < expit(x - 1), "w1": rng.normal(x), "w2": rng.normal(x)}
options = {"errors": {"x": me.Additive(["w1", "w2"])}, "family": "binomial", "rng": 0}
methods = ["naive", "simex", "calibration", "recs", "semiparametric", "likelihood"]

figure = Figure((9, 3.2), layout="constrained")
curve, forest = figure.subplots(1, 2)
me.fit("y ~ x", data, **options).plot(ax=curve)
me.compare("y ~ x", data, methods=methods, **options).plot(ax=forest)
forest.axvline(1, color="black", linestyle=":")
curve.set_title("fit.plot()")
forest.set_title("me.compare(...).plot(); the true slope is 1")
figure.savefig(Path(__file__).parents[1] / "docs/readme.png", dpi=90)
