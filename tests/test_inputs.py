"""Every way of handing over the same data gives the same fit."""

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from studies import SD, assert_same_fit, study

import mecore as me

DATA = study(200)
REPLICATES = {"x": me.Additive(["w", "w2", "w3"])}


def fit(data, formula="event ~ x + z + group", errors=REPLICATES, **options):
    return me.fit(formula, data, family="binomial", errors=errors, **options)


def fit_arrays(X, spec, y=DATA.event, **options):
    return me.fit_arrays(y.to_numpy(), X, family="binomial", errors={0: spec}, **options)


TABLES = {
    "dict": lambda d: {name: column.to_numpy() for name, column in d.items()},
    "lists": lambda d: d.to_dict("list"),
    "nullable": lambda d: d.convert_dtypes(),
    "arrow_backed": lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
    "polars": pl.from_pandas,
    "lazy_polars": lambda d: pl.from_pandas(d).lazy(),
    "pyarrow": pa.Table.from_pandas,
    "duplicate_index": lambda d: d.set_axis([0] * len(d)),
    "unused_level": lambda d: d.assign(group=d.group.astype("category").cat.add_categories("q")),
    "boolean_outcome": lambda d: d.assign(event=d.event == 1),
    "text_outcome": lambda d: d.assign(event=d.event.map({0: "No", 1: "Yes"})),
}


@pytest.mark.parametrize("convert", TABLES.values(), ids=TABLES)
def test_tables(convert):
    result, expected = fit(convert(DATA)), fit(DATA)
    assert result.names == expected.names
    assert_same_fit(result, expected, 1e-12)


def test_a_series_is_matched_by_its_index():
    assert_same_fit(fit(DATA, weights=DATA.se[::-1]), fit(DATA, weights="se"), 1e-12)


def test_awkward_names():
    renamed = DATA.rename(columns={"z": "âge (years)", "w": "first.reading", "group": "class"})
    errors = {"true bp": me.Additive(["first.reading", "w2", "w3"])}
    result = fit(renamed, "event ~ `true bp` + `âge (years)` + `class`", errors)
    assert_same_fit(result, fit(DATA))


def test_a_full_set_of_indicators_stands_for_the_intercept():
    assert fit(DATA, "event ~ 0 + x + z + group").params["x"] == pytest.approx(
        fit(DATA).params["x"], rel=1e-3
    )


def read_only(X):
    X.flags.writeable = False
    return X


@pytest.mark.parametrize(
    "convert",
    [
        np.ascontiguousarray,
        np.asfortranarray,
        read_only,
        np.ndarray.tolist,
        lambda X: X.astype(">f8"),
    ],
)
def test_matrices(convert):
    spec, X = me.Additive(sd=SD), DATA[["w", "z"]].to_numpy(copy=True)
    assert_same_fit(fit_arrays(convert(X), spec), fit(DATA, "event ~ w + z", {"w": spec}), 1e-12)


def test_single_precision():
    X, spec = DATA[["w", "z"]].to_numpy(np.float32), me.Additive(sd=SD)
    assert_same_fit(fit_arrays(X, spec), fit_arrays(X.astype(float), spec), 1e-12)


def test_arrays_stand_for_column_names():
    X = DATA[["w", "z"]].to_numpy()
    readings = DATA[["w", "w2", "w3"]].to_numpy()
    expected = fit(DATA, "event ~ x + z")
    assert_same_fit(fit_arrays(X, me.Additive(list(readings.T))), expected)
    assert_same_fit(fit_arrays(X, me.Additive(readings)), expected)

    expected = fit(DATA.assign(x=DATA.x_some), "event ~ x + z", {"x": me.Additive("w")})
    assert_same_fit(fit_arrays(DATA[["x_some", "z"]].to_numpy(), me.Additive(X[:, 0])), expected)


def test_external_validation_and_variance_terms_with_arrays():
    other = study(150, seed=1).rename(columns={"true_x": "x"})
    spec = me.Additive("w", variance=me.Linear("abs(x) + event"))
    expected = fit(DATA, "event ~ x + z", {"x": spec}, validation=other)
    validation = {"x": other.x, "w": other.w, "y": other.event}
    spec = me.Additive(variance=me.Linear("abs(x) + y"))
    assert_same_fit(fit_arrays(DATA[["w", "z"]].to_numpy(), spec, validation=validation), expected)


def test_external_replicates():
    other = study(300, seed=1)[["w", "w2"]]
    result = fit(DATA.drop(columns="w2"), errors={"x": me.Additive(["w", "w2"])}, validation=other)
    variance = ((other.w - other.w2) ** 2).mean() / 2
    known = fit(DATA, errors={"x": me.Additive("w", variance=variance)})
    assert result.error_model.design == {"x": "external replicates"}
    np.testing.assert_allclose(result.params, known.params)
    assert result.bse["x"] > known.bse["x"]
