"""The figures draw what the results hold, in greys, for one coefficient and for thirty."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_rgb
from numpy.testing import assert_allclose
from studies import SD, study

import mecore as me

OPTIONS = {"errors": {"x": me.Additive("w", sd=0.3)}, "family": "binomial", "rng": 0}
pytestmark = pytest.mark.filterwarnings("ignore:The chains have not mixed")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


FIGURES = {
    "curve": lambda *model, ax: me.fit(*model, **OPTIONS).plot(ax=ax),
    "coefficients": lambda *model, ax: me.fit(*model, **OPTIONS).plot("coefficients", ax=ax),
    "penalty": lambda *model, ax: me.fit(*model, **OPTIONS).plot("penalty", "all", ax=ax),
    "score": lambda *model, ax: me.fit(*model, **OPTIONS).plot("score", ax=ax),
    "extrapolation": lambda *model, ax: me.fit(*model, method=me.SIMEX(n_draws=4), **OPTIONS).plot(
        "extrapolation", "all", ax=ax
    ),
    "posterior": lambda *model, ax: me.fit(
        *model, method=me.Bayes(50, n_warmup=100), **OPTIONS
    ).plot("posterior", "all", ax=ax),
    "bootstrap": lambda *model, ax: (
        me.fit(*model, **OPTIONS).naive.bootstrap(10, rng=0).plot(ax=ax)
    ),
    "compare": lambda *model, ax: me.compare(
        *model, methods=["naive", "recs", "huang_wang"], **OPTIONS
    ).plot("all", ax=ax),
    "sensitivity": lambda *model, ax: me.sensitivity(*model, "x", sd=[0, 0.3, 9], **OPTIONS).plot(
        "all", ax=ax
    ),
}


@pytest.mark.parametrize("figure", FIGURES)
@pytest.mark.parametrize("n_terms", [1, 30])
def test_each_figure(figure, n_terms):
    # Names that matplotlib would read as mathematics, and fail on.
    others = {
        rf"$\bad{j}$": np.random.default_rng(j + 1).normal(size=500) for j in range(n_terms - 1)
    }
    formula = "event ~ 0 + " + " + ".join(["x", *(f"`{name}`" for name in others)])
    ax = plt.subplots()[1]
    assert FIGURES[figure](formula, study(500).assign(**others), ax=ax) is ax
    ax.figure.canvas.draw()
    assert ax.get_xlabel()
    assert ax.lines
    assert all(np.ptp(to_rgb(line.get_color())) == 0 for line in ax.lines)


def test_the_curves_are_the_predictions():
    data = study(500).assign(w=lambda t: np.exp(t.w / 3))
    fit = me.fit("level ~ x + I(x ** 2)", data, errors={"x": me.Multiplicative("w", log_sd=0.1)})
    for line, result in zip(fit.plot().lines, (fit, fit.naive), strict=True):
        assert_allclose(line.get_ydata(), result.predict({"x": line.get_xdata()}))


@pytest.mark.parametrize("extrapolant", ["linear", "quadratic", "rational"])
def test_the_extrapolant_ends_at_the_estimate(extrapolant):
    fit = me.fit("event ~ x", study(500), method=me.SIMEX(extrapolant=extrapolant), **OPTIONS)
    assert_allclose(fit.plot("extrapolation").lines[0].get_xydata()[0], [-1, fit.params["x"]])


@pytest.mark.parametrize("basis", ["hermite", "spline", "local"])
def test_the_figures_of_recs(basis):
    options = OPTIONS | {"errors": {"x": me.Additive("w", sd=SD)}, "method": me.RECS(basis)}
    fit = me.fit("event ~ x + z", study(3000), **options)
    alphas, path = fit.plot("penalty").lines[0].get_data()
    assert_allclose(path[alphas == fit.options["alpha"]], fit.params["x"])
    _, naive, corrected = (np.abs(line.get_ydata()).mean() for line in fit.plot("score").lines)
    assert corrected < naive / 10


def test_the_diagnosis_has_four_panels():
    found = me.diagnose(study(300), {"x": me.Additive(["w", "w2"])})
    assert len(found.plot().child_axes) == 4
