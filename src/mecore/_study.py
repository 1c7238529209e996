"""The validated data of one fit: what the front ends produce and the methods consume."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress, product
from typing import Any

import numpy as np

from mecore._exceptions import Inapplicable, warn
from mecore._measurement.repeats import Repeats
from mecore._measurement.specs import Additive, Multiplicative
from mecore._types import Column, Floats, Indices, Mask
from mecore.families import Family


@dataclass(frozen=True)
class Units:
    """How the rows make up independent units.

    Frequency weights count identical rows. Other weights are sampling weights, scaled to mean one.
    """

    n_rows: int
    size: float  # the sum of the weights
    weights: Column | None = None
    frequency: bool = True
    cluster: Indices | None = None
    n_clusters: int = 0
    keeps_rows: bool = False  # whether a sandwich is to return each row's influence
    # With sampling weights, the people in each row, if not one. Its weight is the sum of theirs.
    copies: Floats | None = None

    @cached_property
    def every_weight(self) -> Floats:
        return np.ones(self.n_rows) if self.weights is None else self.weights.astype(np.float64)

    @property
    def people(self) -> Column | None:
        """How many each row stands for; None if one."""
        return self.weights if self.frequency else self.copies

    @property
    def every_count(self) -> Floats:
        """The number of people in each row."""
        return np.ones(self.n_rows) if self.people is None else self.people.astype(np.float64)

    @property
    def personal_weight(self) -> Floats:
        """The sampling weight of each of a row's people."""
        return self.every_weight / self.every_count

    def squared_weights(self, rows: slice = slice(None)) -> Column | None:
        """Return each row's sum of its people's squared weights: its factor in a variance."""
        if self.weights is None:
            return None
        weights = self.weights[rows]
        if self.frequency:
            return weights
        return weights * (weights if self.copies is None else weights / self.copies[rows])


@dataclass(frozen=True)
class Groups:
    """How rows of binomial counts became the study's binary rows, of which each gives up to two."""

    n_rows: int  # of counts
    origins: Indices  # for each binary row, its row of counts; they never decrease
    sizes: Floats  # for each binary row, its number of successes or of failures

    @property
    def first_rows(self) -> Indices:
        """The first binary row of each row of counts that has any."""
        return np.flatnonzero(np.diff(self.origins, prepend=-1))

    def totals(self, values: Column) -> Floats:
        """Sum a value of each binary row over the people of each row of counts."""
        return np.bincount(self.origins, values * self.sizes, self.n_rows).astype(np.float64)


@dataclass(frozen=True)
class Outcome:
    name: str
    values: Column
    trials: Column | None = None  # only until the front end has split counts into binary rows
    event: str | None = None  # the level that is coded 1
    variables: tuple[str, ...] = ()


@dataclass(frozen=True)
class Terms:
    """The terms of the model or of a `Linear`, tied to the rows of one sample."""

    names: tuple[str, ...]
    factors: tuple[tuple[frozenset[str], ...], ...]  # the variables in each factor of each column
    plain: Mapping[str, int]  # the column that is a variable itself, if there is one
    truth_names: tuple[str, ...]
    exact: Mapping[str, Any]  # the exact variables; each can be indexed by an array of rows
    patterns: tuple[Column, ...]  # the same as numbers, to tell which rows are alike
    build: Callable[[Mapping[str, Any]], Floats]
    logged: frozenset[str] = frozenset()  # the true values that `at` is given as logarithms

    @cached_property
    def uses(self) -> tuple[frozenset[str], ...]:
        return tuple(frozenset().union(*factors) for factors in self.factors)

    @cached_property
    def on_truth(self) -> Mask:
        """Which columns change with a true value."""
        return np.array([not uses.isdisjoint(self.truth_names) for uses in self.uses])

    @cached_property
    def on_row(self) -> Mask:
        """Which columns change with a row's exact variables."""
        return np.array([bool(uses.difference(self.truth_names)) for uses in self.uses])

    def at(self, rows: Indices, truths: Mapping[str, Column]) -> Floats:
        """One row of terms for each of ``rows``, at these true values."""
        variables = {name: values[rows] for name, values in self.exact.items()}
        for name in self.truth_names:
            variables[name] = np.exp(truths[name]) if name in self.logged else truths[name]
        return self.build(variables)

    def with_exact(self, values: Mapping[str, Any]) -> "Terms":
        return replace(self, exact={key: values.get(key, old) for key, old in self.exact.items()})


@dataclass(frozen=True)
class Sample:
    """What a set of rows says about one error-prone variable."""

    readings: tuple[Column, ...]  # NaN where absent
    mean: Column  # of a row's readings; the true value in a validated row without any
    counts: Floats | None  # None if every row has one reading
    within: Floats | None  # the sum of squares about the row's mean
    truth: Column | None = None  # NaN in unvalidated rows
    selection: Column | None = None
    stated: float | Column | None = None  # the given SD, variance or reliability
    mean_terms: Terms | None = None
    variance_terms: Terms | None = None
    # The other error-prone variables that the variance depends on.
    others: Mapping[str, "Sample"] = field(default_factory=dict)
    kept: Mask | None = None  # which rows of a validation table these are, if not all
    arithmetic: Floats | None = None  # if all else is of logarithms, the mean of the readings
    repeats: Repeats | None = None  # if they were not taken at random; ``readings`` may omit them

    def best_values(self, name: str, rows: Indices) -> dict[str, Floats]:
        """For this variable and `others`: the true value where known, else the mean reading."""
        values = {}
        for key, sample in {name: self, **self.others}.items():
            values[key] = sample.mean[rows].astype(np.float64)
            if sample.truth is not None:
                truth = sample.truth[rows]
                np.copyto(values[key], truth, where=~np.isnan(truth))
        return values

    def on_table(self, values: Floats, fill: float) -> Floats:
        """From a last axis for these rows to one for all rows, so that variables line up."""
        if self.kept is None:
            return values
        result = np.full((*values.shape[:-1], len(self.kept)), fill, dtype=np.float64)
        result[..., self.kept] = values
        return result


@dataclass(frozen=True)
class ErrorProne:
    name: str
    spec: Additive
    main: Sample
    external: Sample | None
    multiplicative: Multiplicative | None = None  # then the rest describes the logarithms

    @property
    def is_mean_one(self) -> bool:
        return self.multiplicative is not None and self.multiplicative.unbiased == "mean"

    @property
    def is_merely_symmetric(self) -> bool:
        given = self.multiplicative
        return given is not None and (given.law == "symmetric" or given.moments is not None)


@dataclass(frozen=True)
class Records:
    """What a set of rows says about one misclassified variable. Levels are numbered from 0."""

    recorded: Indices
    absent: Mask  # the validated rows without a record, where ``recorded`` has the true level
    truth: Indices | None = None  # -1 in unvalidated rows
    selection: Column | None = None
    stated: Floats | None = None  # the given rates: (row or all, true, recorded)
    terms: Terms | None = None  # that estimated rates depend on
    truths: Mapping[str, Column] = field(default_factory=dict)  # for those terms; NaN if unknown
    kept: Mask | None = None  # as in `Sample`

    @cached_property
    def validated(self) -> Indices:
        """The rows that tell the rates."""
        usable = ~self.absent & (self.truth is not None and self.truth >= 0)
        for values in self.truths.values():
            usable &= ~np.isnan(values)
        return np.flatnonzero(usable)

    @property
    def best(self) -> Indices:
        """The true level where known, else the recorded one."""
        if self.truth is None:
            return self.recorded
        return np.where(self.truth < 0, self.recorded, self.truth)


@dataclass(frozen=True)
class Categorical:
    """A misclassified variable. The study's terms take it for an exact one, as recorded."""

    name: str
    labels: tuple[Any, ...]
    values: Any  # the variable's value at each level; it can be indexed by an array of levels
    positive: int
    main: Records
    external: Records | None


@dataclass(frozen=True)
class Correlated:
    """Variables whose errors may be correlated."""

    names: tuple[str, ...]
    covariance: Floats | None  # None if it is to be estimated
    standardised: bool = False  # whether that is a correlation, beside variances of any kind


@dataclass(frozen=True)
class Precision:
    """Factors by which a corrected score makes its precise rows count for more."""

    weights: Floats  # of each row's score, with mean one
    validated: float = 1.0  # of the inverse selection probabilities
    gain: float = 1.0  # by which the weights are predicted to divide the standard errors


@dataclass(frozen=True)
class Study:
    """Complete rows only. ``columns`` is the design with measurements in place of true values."""

    family: Family
    outcome: Outcome
    terms: Terms
    columns: tuple[Column, ...]
    offset: Column | None
    units: Units
    error_prone: tuple[ErrorProne, ...]
    correlated: tuple[Correlated, ...]
    n_dropped: int
    notes: tuple[str, ...]  # how ambiguous input was read
    kept: Mask | None = None  # which rows of the data these are, if not all
    external_design: Floats | None = None  # the exact columns in the validation table's rows
    needs_covariance: bool = True  # a bootstrap's refit does not
    misclassified: tuple[Categorical, ...] = ()
    naive_columns: tuple[Column, ...] = ()  # at the plain mean readings, if ``columns`` are not
    groups: Groups | None = None  # if the outcome was given as counts; ``kept`` is of those rows
    precision: Precision | None = None

    @property
    def weighted(self) -> "Study":
        """The study with its precision weights multiplied in: for sums, but not for a sandwich."""
        if self.precision is None:
            return self
        weights = self.units.every_weight * self.precision.weights
        return replace(self, units=replace(self.units, weights=weights), precision=None)

    def require_errors(self) -> None:
        if not self.error_prone and not self.misclassified:
            raise ValueError(
                "errors is empty, so there is nothing to correct. Say how a covariate was "
                "measured, or use method='naive'."
            )

    def refuse_misclassification(self, method: str) -> None:
        if self.misclassified:
            raise Inapplicable(
                f"{method} does not serve a misclassified covariate such as "
                f"{self.misclassified[0].name!r}. These do: 'semiparametric', 'likelihood', "
                "'corrected_score', 'recs', 'calibration' and 'simex'."
            )

    def warn_if_law_is_open(self) -> None:
        for variable in self.error_prone:
            if variable.is_merely_symmetric:
                warn(
                    f"This method needs the whole law of the error in {variable.name!r}, and takes "
                    "it to be lognormal. Give law='lognormal' to confirm that."
                )

    def rates_on(self, variables: Collection[str]) -> list[str]:
        """The misclassified variables whose rates depend on any of these."""
        return [
            variable.name
            for variable in self.misclassified
            if variable.main.terms is not None
            and not all(uses.isdisjoint(variables) for uses in variable.main.terms.uses)
        ]

    @property
    def used_rows(self) -> Indices:
        """Their places in the data."""
        if self.groups is not None:
            origins = self.groups.origins
            return origins if self.kept is None else np.flatnonzero(self.kept)[origins]
        return np.arange(self.units.n_rows) if self.kept is None else np.flatnonzero(self.kept)

    @property
    def typical_row(self) -> int:
        """One that is near the median of every column."""
        shown = slice(None, None, step := self.units.n_rows // 10_000 + 1)
        columns = np.array([column[shown] for column in self.columns], np.float64)
        gaps = np.abs(columns - np.median(columns, axis=1, keepdims=True))
        return step * int(
            (gaps / (columns.std(axis=1, keepdims=True) + 1e-300)).sum(axis=0).argmin()
        )

    @property
    def n_external(self) -> int:
        """The rows of the validation table, if it is used."""
        tables = [(v.external.kept, v.external.mean) for v in self.error_prone if v.external]
        others = [(v.external.kept, v.external.absent) for v in self.misclassified if v.external]
        return next((len(own if kept is None else kept) for kept, own in (*tables, *others)), 0)

    @property
    def error_depends_on_levels(self) -> bool:
        return any(
            other.name in terms.exact
            for variable in self.error_prone
            for terms in (variable.main.mean_terms, variable.main.variance_terms)
            for other in self.misclassified
            if terms is not None
        )

    @cached_property
    def on_levels(self) -> Mask:
        """Which columns change with a misclassified variable."""
        names = {variable.name for variable in self.misclassified}
        return np.array([not uses.isdisjoint(names) for uses in self.terms.uses])

    @cached_property
    def by_level(self) -> tuple["Study", ...]:
        """The study with all rows at one combination of true levels, for each combination."""
        if not self.misclassified:
            return (self,)
        return tuple(
            map(self._at_levels, product(*(range(len(v.labels)) for v in self.misclassified)))
        )

    def _at_levels(self, levels: tuple[int, ...]) -> "Study":
        rows = np.arange(self.units.n_rows)
        values = {
            variable.name: variable.values[np.full(len(rows), level)]
            for variable, level in zip(self.misclassified, levels, strict=True)
        }
        terms = self.terms.with_exact(values)
        built = terms.at(rows, {v.name: v.main.mean for v in self.error_prone}).T
        if not np.isfinite(built[self.on_levels]).all():
            raise ValueError(f"A term is undefined at some level of {list(values)}.")
        columns = tuple(
            built[j].copy() if self.on_levels[j] else old for j, old in enumerate(self.columns)
        )
        variables = []
        for variable in self.error_prone:
            mean, variance = variable.main.mean_terms, variable.main.variance_terms
            main = replace(
                variable.main,
                mean_terms=mean and mean.with_exact(values),
                variance_terms=variance and variance.with_exact(values),
            )
            variables.append(replace(variable, main=main))
        return replace(self, terms=terms, columns=columns, error_prone=tuple(variables))

    def differential(self) -> list[str]:
        """The variables whose error depends on the outcome."""
        return [
            variable.name
            for variable in self.error_prone
            for terms in (variable.main.mean_terms, variable.main.variance_terms)
            if terms is not None and terms.exact.keys() & set(self.outcome.variables)
        ]

    @property
    def names(self) -> tuple[str, ...]:
        """Of the coefficients."""
        return self.family._parameter_names(self.terms.names)

    @property
    def error_prone_names(self) -> tuple[str, ...]:
        if self.names != self.terms.names:
            return self.names
        prone = self.terms.on_truth | self.on_levels if self.misclassified else self.terms.on_truth
        return tuple(compress(self.names, prone.tolist()))

    @cached_property
    def known_degrees(self) -> dict[bool, list[int | None]]:
        """Where ``degrees`` keeps its answers, as probing the terms is slow."""
        return {}

    @cached_property
    def plain_columns(self) -> tuple[int, ...] | None:
        """Each error-prone variable's column, if each enters just once and as itself."""
        columns = [self.terms.plain.get(variable.name) for variable in self.error_prone]
        found = tuple(column for column in columns if column is not None)
        n_prone = sum(not uses.isdisjoint(self.terms.truth_names) for uses in self.terms.uses)
        return found if len(found) == len(columns) == n_prone else None
