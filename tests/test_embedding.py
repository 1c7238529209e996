"""scikit-learn, stacked equations, and a package that builds on the kernels."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator
from studies import SD, mixed_study, study, with_truth

import mecore as me


@pytest.mark.filterwarnings(
    "ignore::mecore.MecoreWarning", "ignore::sklearn.exceptions.SkipTestWarning"
)
@pytest.mark.parametrize("name", me.sklearn.__all__)
@pytest.mark.parametrize("errors", [None, {0: me.Additive(sd=1e-9)}])
def test_the_estimator_checks(name, errors):
    # Several checks have fewer rows than columns, or columns that follow from the others.
    results = check_estimator(getattr(me.sklearn, name)(errors), on_fail=None)
    failed = {
        item["check_name"]: item["exception"] for item in results if item["status"] == "failed"
    }
    assert not failed


def test_the_estimators_equal_the_fits():
    data, errors = study(500), {"w": me.Additive(sd=SD)}
    X, labels = data[["z", "w"]], np.where(data.event, "yes", "no")
    fit = me.fit("event ~ z + w", data, errors=errors, family="binomial")
    assert_allclose(
        me.sklearn.CorrectedClassifier(errors).fit(X, labels).predict_proba(X)[:, 1], fit.predict(X)
    )
    fit = me.fit("level ~ z + w", data, errors=errors)
    assert_allclose(me.sklearn.CorrectedRegressor(errors).fit(X, data.level).coef_, fit.params[1:])
    pipeline = make_pipeline(me.sklearn.CalibrationTransformer(errors), LinearRegression()).fit(
        X, data.level
    )
    assert_allclose(
        pipeline[-1].coef_,
        me.fit("level ~ z + w", data, errors=errors, method="calibration").params[1:],
    )


def test_a_failed_correction_is_not_replaced():
    data = study(200)
    with pytest.raises(ValueError, match="at or above"):
        me.sklearn.CorrectedRegressor({0: me.Additive(sd=5)}).fit(data[["w"]], data.level)


@pytest.mark.parametrize(
    "method",
    [
        "naive",
        "corrected_score",
        "recs",
        "calibration",
        "simex",
        "semiparametric",
        "likelihood",
        me.Likelihood("joint"),
    ],
)
def test_the_scores_and_the_jacobian_give_the_sandwich(method):
    data = mixed_study(300)
    errors = {"x": me.Additive("w"), "d": me.Misclassified("s")}
    weights = np.arange(300) % 3 + 1
    validation = with_truth(mixed_study(150, 1))
    fit = me.fit(
        "level ~ x + d",
        data,
        errors=errors,
        method=method,
        validation=validation,
        weights=weights,
        rng=0,
    )
    main = fit.scores().to_numpy()
    external = fit.scores(external=True).to_numpy()
    bread = np.linalg.inv(fit.jacobian())
    assert_allclose(
        bread @ (main.T * weights @ main + external.T @ external) @ bread.T,
        fit.cov_params(),
        rtol=1e-6,
    )


def test_the_naive_scores_are_the_usual_ones():
    data = study(200)
    fit = me.fit("level ~ w", data, errors={"w": me.Additive(sd=SD)}).naive
    X = data.assign(one=1)[["one", "w"]].to_numpy()
    assert_allclose(fit.jacobian(), X.T @ X)
    assert_allclose(fit.scores(), X * (data.level - X @ fit.params).to_numpy()[:, None])


def test_a_package_can_cimport_the_kernels(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "examples/downstream", tmp_path, dirs_exist_ok=True)
    command = [sys.executable, "setup.py", "-q", "build_ext", "--inplace"]
    subprocess.run(command, cwd=tmp_path, env=os.environ | {"CFLAGS": "-O0 -g0"}, check=True)
    program = "import numpy, risks; print(*risks.risks(numpy.log([3.0])).ravel())"
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    assert_allclose(np.array(printed.split(), float), [0.75, 0.1875])
