"""The validated data of one fit: what the front ends produce and the methods consume."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

from mecore._measurement.specs import Additive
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


@dataclass(frozen=True)
class Outcome:
    name: str
    values: Column
    trials: Column | None = None
    event: str | None = None  # the level that is coded 1


@dataclass(frozen=True)
class Terms:
    """The terms of a `Linear`, tied to the rows of one sample."""

    names: tuple[str, ...]
    on_truth: Mask  # which terms change with the true value
    on_row: Mask  # which terms change with a row's exact variables
    truth_name: str
    exact: Mapping[str, Any]  # the exact variables; each can be indexed by an array of rows
    patterns: tuple[Column, ...]  # the same as numbers, to tell which rows are alike
    build: Callable[[Mapping[str, Any]], Floats]

    def at(self, rows: Indices, truth: Floats) -> Floats:
        """One row of terms for each of ``rows``, with ``truth`` as the true value."""
        variables = {name: values[rows] for name, values in self.exact.items()}
        return self.build({**variables, self.truth_name: truth})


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


@dataclass(frozen=True)
class ErrorProne:
    name: str
    spec: Additive
    terms: tuple[str, ...]  # the terms of the model that contain it
    column: int | None  # its place in the design, if it enters once and linearly
    main: Sample
    external: Sample | None


@dataclass(frozen=True)
class Study:
    """Complete rows only. ``columns`` is the design with measurements in place of true values."""

    family: Family
    outcome: Outcome
    names: tuple[str, ...]
    columns: tuple[Column, ...]
    offset: Column | None
    units: Units
    error_prone: tuple[ErrorProne, ...]
    n_dropped: int
    notes: tuple[str, ...]  # how ambiguous input was read
