"""The result object."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit
from studies import SD, assert_same_fit, study

import mecore as me

OPTIONS = {"family": "binomial", "errors": {"x": me.Additive(["w", "w2"])}}


@pytest.fixture(scope="module")
def fit():
    return me.fit("event ~ x + z + group", study(500), **OPTIONS)


def test_wald_figures(fit):
    assert list(fit.params.index) == ["Intercept", "x", "z", "group[T.b]", "group[T.c]"]
    assert_allclose(fit.bse**2, np.diag(fit.cov_params()))
    assert_allclose(fit.pvalues, 2 * stats.norm.sf(abs(fit.params / fit.bse)))
    assert_allclose(fit.conf_int(0.1).T, stats.norm.interval(0.9, fit.params, fit.bse))
    assert (fit.nobs, fit.method, fit.naive.method) == (500, "recs", "naive")


def test_tidy(fit):
    table = fit.tidy(exponentiate=True)
    assert_allclose(table[["conf_low", "conf_high"]], np.exp(fit.conf_int()))
    assert_allclose(table[["estimate", "naive"]].T, np.exp([fit.params, fit.naive.params]))


def test_wald_test(fit):
    assert fit.wald_test("x = 0").pvalue == pytest.approx(fit.pvalues["x"])
    levels = fit.params.iloc[3:]
    statistic = levels @ np.linalg.solve(fit.cov_params().iloc[3:, 3:], levels)
    for hypothesis in ("group", np.eye(5)[3:], (np.eye(5)[3:], [0, 0])):
        test = fit.wald_test(hypothesis)
        assert (test.statistic, test.df) == (pytest.approx(statistic), 2)
    with pytest.raises(ValueError, match="follows from the others"):
        fit.wald_test("x = 0, 2 * x = 0")


def test_predict(fit):
    new = pd.DataFrame({"x": [1.0, 2], "z": [0, -1], "group": ["c", "c"]}, index=[7, 3])
    expected = expit(np.array([[1, 1, 0, 0, 1], [1, 2, -1, 0, 1]]) @ fit.params)
    pd.testing.assert_series_equal(fit.predict(new), pd.Series(expected, index=[7, 3]))
    with pytest.raises(ValueError, match=r"'group' has the level\(s\) \['d'\]"):
        fit.predict(new.assign(group="d"))
    with pytest.raises(ValueError, match="'z' is missing"):
        fit.predict(new.assign(z=np.nan))


def test_predict_keeps_the_state_of_transforms():
    data = study(300)
    result = me.fit("event ~ x + bs(z, df=4) + center(se) + C(count > 0)", data, **OPTIONS)
    data["x"] = data.true_x
    assert_allclose(result.predict(data[:3]), result.predict(data)[:3])


def test_summary(fit):
    text = " ".join(fit.summary(exponentiate=True).split())
    for part in ("odds ratio", "naive", "replicates", "Reliability", "500 used, 0 dropped"):
        assert part in text
    assert f"{np.exp(fit.params['x']):.3f}" in text


def test_names_stay_text():
    data = study(100)
    names = ["<script>x</script>", "\x1b[31mz"]
    result = me.fit_arrays(
        data.level, data[["w", "z"]], names=names, errors={0: me.Additive(sd=SD)}
    )
    for view in (result, result.summary(), result.error_model):
        assert "<script>" not in view._repr_html_()
        assert "&lt;script&gt;" in view._repr_html_()
    assert "\x1b" not in result.summary() + repr(result)


def test_changing_what_is_returned_leaves_the_result_whole():
    data = study(100)
    result = me.fit_arrays(data.level, data[["w", "z"]], errors={0: me.Additive(sd=SD)})
    before = result.params.copy()
    result.params[:] = 0
    assert_array_equal(result.params, before)


def test_options_repeat_a_fit(fit):
    method = me.RECS(**fit.options)
    assert_same_fit(fit, me.fit("event ~ x + z + group", study(500), method=method, **OPTIONS))
