"""A table as it comes gives the clean fit, or a message that names the column and the cause."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from studies import SD, assert_same_fit, study

import mecore as me

DATA, PAIR = study(300), {"x": me.Additive(["w", "w2"])}


def fit(data=DATA, formula="event ~ x + z + group", errors=PAIR, family="binomial", **options):
    return me.fit(formula, data, errors=errors, family=family, **options)


def with_value(column, value, rows=3, data=DATA):
    values = data[column].astype(object) if isinstance(value, str) else data[column].copy()
    values.loc[rows] = value
    return data.assign(**{column: values})


@pytest.mark.parametrize("column", ["w", "z", "level"])
@pytest.mark.parametrize("value", ["<0.5", "n/a", " 1.5 ", "1,5", np.inf])
def test_a_cell_that_is_no_number_names_its_column(column, value):
    with pytest.raises((TypeError, ValueError), match=f"'{column}'"):
        fit(with_value(column, value), "level ~ x + z", family="gaussian")


@pytest.mark.parametrize("term", ["z", "x:z", "I(2 * z)", "np.log(z)", "center(z)"])
@pytest.mark.parametrize(
    "text",
    [
        DATA.z.round(1).astype(str).str.replace(".", ","),
        "$" + DATA.z.abs().round(1).astype(str),
        DATA.z.round(1).astype(str) + " kg",
        np.where(DATA.z > 0.5, np.where(DATA.z > 1, "1", "0"), "n/a"),
    ],
    ids=["commas", "money", "units", "mostly_absent"],
)
def test_numbers_as_text_never_become_a_factor(term, text):
    with pytest.raises(ValueError, match="'z' holds numbers stored as text"):
        fit(DATA.assign(z=text), f"event ~ x + {term}")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (with_value("group", "n/a", slice(20)), "'n/a' became a level"),
        (with_value("group", "A", slice(20)), "differ only in case"),
        (
            DATA.assign(
                group=DATA.se.round(1).mul(DATA.event + 1.01).astype(str).astype("category")
            ),
            "as text",
        ),
    ],
)
def test_a_doubtful_level_warns_unless_it_is_confirmed(data, message):
    with pytest.warns(me.DoubtfulFitWarning, match=message):
        warned = fit(data, "level ~ x + group", family="gaussian")
    assert_same_fit(warned, fit(data, "level ~ x + C(group)", family="gaussian"))


def test_empty_rows_of_a_spreadsheet():
    text = DATA.to_csv(index=False) + 3 * ("," * (DATA.shape[1] - 1) + "\n")
    with pytest.warns(me.DroppedRowsWarning, match="3 of the 303"):
        assert_same_fit(fit(pd.read_csv(io.StringIO(text))), fit())


def test_a_list_of_rows():
    assert_same_fit(fit(DATA.to_dict("records")), fit())


@pytest.mark.parametrize(
    ("outcome", "event"),
    [
        (DATA.event == 1, "True"),
        (DATA.event.map({0: "No", 1: "Yes"}), "Yes"),
        (DATA.event.map({0: "control", 1: "case"}).astype("category"), "case"),
        (pd.Categorical(DATA.event.map({0: "well", 1: "ill"}), ["well", "ill"]), "ill"),
        ((DATA.event + 1).astype(int).astype("category"), "2"),
    ],
)
def test_the_summary_names_the_event(outcome, event):
    result = fit(DATA.assign(event=outcome))
    assert_same_fit(result, fit())
    assert f"(event: {event})" in result.summary()


def test_an_outcome_of_ones_and_twos_is_ambiguous():
    with pytest.raises(ValueError, match=r"I\(event == 2\)"):
        fit(DATA.assign(event=DATA.event + 1))
    assert_same_fit(fit(DATA.assign(event=DATA.event + 1), "I(event == 2) ~ x + z + group"), fit())


@pytest.mark.parametrize("name", ["a.b", "class", "é è", "\N{MICRO SIGN}g", "2x", "np"])
def test_an_awkward_name_inside_a_call(name):
    expected = fit(formula="event ~ x + I(x ** 2)")
    assert_same_fit(fit(DATA, f"event ~ `{name}` + I(`{name}` ** 2)", {name: PAIR["x"]}), expected)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"formula": "event ~ x + gruop"}, "Did you mean 'group'"),
        ({"errors": {"x": me.Additive(["w", "W2"])}}, "Did you mean 'w2'"),
        ({"data": DATA.rename(columns={"z": "e\u0301"}), "formula": "event ~ x + é"}, "u0301"),
        ({"data": {"event;z;group;w;w2": ["0;1;a;2;3"]}}, "wrong separator"),
        ({"formula": "event ~ z"}, "'x', which is not a covariate"),
        ({"formula": "event ~ w + z"}, "'w', which is a measurement of 'x'"),
    ],
)
def test_a_wrong_name(changes, message):
    with pytest.raises(ValueError, match=message):
        fit(**changes)


@pytest.mark.parametrize("method", ["recs", "calibration", "likelihood"])
def test_a_validation_table_is_read_by_name(method):
    other = study(200, 1).rename(columns={"true_x": "x"})
    options = {"errors": {"x": me.Additive("w", mean=me.Linear("x + group"))}, "method": method}
    shuffled = other[other.columns[::-1]].assign(group=pd.Categorical(other.group, list("cba")))
    assert_same_fit(fit(validation=shuffled, **options), fit(validation=other, **options))
    with pytest.raises(ValueError, match=r"validation.*'group' has the level\(s\) \['q'\]"):
        fit(validation=with_value("group", "q", slice(9), other), **options)


def test_three_ways_to_state_one_error():
    sizes = {"sd": SD, "variance": SD**2, "reliability": 1 - SD**2 / DATA.w.var(ddof=0)}
    first, *rest = (fit(errors={"x": me.Additive("w", **{k: v})}).params for k, v in sizes.items())
    assert_allclose(rest, [first] * 2)


def test_reliabilities_that_differ_by_row():
    ratio = DATA.se**2
    true_variance = DATA.w_se.var(ddof=0) / (1 + ratio.mean())
    specs = (
        me.Additive("w_se", reliability=1 / (1 + ratio)),
        me.Additive("w_se", variance=ratio * true_variance),
    )
    assert_allclose(*(fit(errors={"x": spec}).params for spec in specs))


@pytest.mark.parametrize(
    ("column", "value", "rows"),
    [("w", 9999, 3), ("w2", 60, 3), ("w", -99, slice(90)), ("z", 999, 3), ("count", 99, 3)],
)
def test_a_gross_outlier_warns(column, value, rows):
    with pytest.warns(me.DoubtfulFitWarning, match=f"{value} in column '{column}'"):
        fit(with_value(column, value, rows), "count ~ x + z", family="poisson", method="naive")


def test_an_outlier_is_judged_on_the_log_scale_under_multiplicative_error():
    data = DATA.assign(w=np.exp(2 * DATA.w))
    errors = {"x": me.Multiplicative("w", log_sd=0.1)}
    fit(data, "level ~ x", errors, "gaussian")
    with pytest.warns(me.DoubtfulFitWarning, match="1e-50 in column 'w'"):
        fit(with_value("w", 1e-50, data=data), "level ~ x", errors, "gaussian", method="naive")


def test_a_screen_marks_outliers_and_not_skewness():
    exposures = np.random.default_rng(0).lognormal(size=(300, 200))
    exposures[5, [7, 150]] = 9999, 5000
    found = me.screen(DATA.level, exposures, errors=me.Additive(sd=0.2))
    assert np.flatnonzero(found.status != "ok").tolist() == [7, 150]
    assert "gross outlier" in found.messages[7]


def long_table():
    long = DATA.reset_index(names="id").melt(
        ["id", "event", "z", "group"], ["w", "w2"], "visit", "x"
    )
    return long.sample(frac=1, random_state=0)


@pytest.mark.parametrize("convert", [lambda t: t, lambda t: pl.from_pandas(t.dropna())])
def test_replicates_in_long_format(convert):
    wide, replicates = me.widen(convert(long_table()), "id", "x", occasion="visit")
    assert_same_fit(fit(wide, errors={"x": me.Additive(replicates["x"])}), fit())
    assert_allclose(wide.set_index("id").sort_index().x_2, DATA.w2)


def test_widen_takes_a_value_from_any_row_and_leaves_out_what_varies():
    long = long_table().assign(z=lambda t: t.z.where(t.visit == "w2"))
    with pytest.warns(me.DoubtfulFitWarning, match=r"\['visit'\] differ"):
        wide, replicates = me.widen(long, "id", ["x"])
    assert_same_fit(fit(wide, errors={"x": me.Additive(replicates["x"])}), fit())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"visit": 1}, "more than one row where 'visit' is 1"),
        ({"id": lambda t: t.id.where(t.id > 0)}, "'id' is missing in 2 rows"),
        ({"x_1": 0}, "'x_1' in data already"),
    ],
)
def test_widen_refuses_what_is_ambiguous(changes, message):
    with pytest.raises(ValueError, match=message):
        me.widen(long_table().assign(**changes), "id", "x", occasion="visit")
