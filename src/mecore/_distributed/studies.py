"""One partition's rows as a study, with the model and the coding of the example rows."""

from dataclasses import dataclass, replace

import numpy as np

from mecore._distributed.partitions import Columns, Rows
from mecore._frontends.error_terms import patterns_of
from mecore._frontends.formula import FormulaModel
from mecore._frontends.samples import summarise_readings
from mecore._frontends.values import Levels, Values, as_numbers
from mecore._measurement.covariances import shared_occasions
from mecore._measurement.fitting import stated_variance
from mecore._measurement.joint import JointError
from mecore._measurement.specs import stated_size
from mecore._methods.outcome.design import Design
from mecore._methods.outcome.terms import require_defined
from mecore._study import ErrorProne, Outcome, Sample, Study, Terms, Units
from mecore._types import Column
from mecore.families import Binomial


@dataclass(frozen=True)
class Template:
    study: Study  # of the example rows, but with the size of all
    model: FormulaModel
    columns: Columns
    offset: str | None
    weight_scale: float

    def variables(self, rows: Rows) -> dict[str, Values]:
        return rows.values | {v.name: self._sample(v, rows).mean for v in self.study.error_prone}

    def study_of(self, rows: Rows) -> Study:
        study, n_rows = self.study, len(rows.kept)
        plain = {variable.name: self._sample(variable, rows) for variable in study.error_prone}
        variables = tuple(
            replace(
                v, main=replace(plain[v.name], others={name: plain[name] for name in v.main.others})
            )
            for v in study.error_prone
        )
        terms, weights = study.terms.with_exact(rows.values), None
        built = terms.build(
            {**terms.exact, **{name: sample.mean for name, sample in plain.items()}}
        ).T
        if self.columns.weights is not None:
            weights = np.multiply(
                _numbers(rows, self.columns.weights), self.weight_scale, dtype=np.float64
            )
        return replace(
            study,
            outcome=self._outcome(rows),
            terms=terms,
            columns=tuple(require_defined(study, built, terms.names)),
            offset=None if self.offset is None else _numbers(rows, self.offset),
            units=Units(
                n_rows,
                n_rows if weights is None else float(weights.sum()),
                weights,
                study.units.frequency,
            ),
            error_prone=variables,
        )

    def _sample(self, variable: ErrorProne, rows: Rows) -> Sample:
        example, name = variable.main, variable.name
        readings = tuple(_numbers(rows, column) for column in self.columns.readings[name])
        truth = None if example.truth is None else _numbers(rows, name)
        mean, counts, within = readings[0], None, None
        if example.counts is not None:
            mean, counts, within = summarise_readings(readings)
            mean = mean if truth is None else np.where(counts > 0, mean, truth)
        stated = example.stated
        if isinstance(stated, np.ndarray) and (size := stated_size(variable.spec)):
            stated = _numbers(rows, size[1])
        terms = (
            item and _terms_of(item, rows) for item in (example.mean_terms, example.variance_terms)
        )
        return Sample(readings, mean, counts, within, truth, None, stated, next(terms), next(terms))

    def _outcome(self, rows: Rows) -> Outcome:
        example = self.study.outcome
        (name, values), *failures = self.model.outcome(rows.values, len(rows.kept))
        if isinstance(values, Levels) and example.event is not None:
            event = example.event.strip().lower()
            values = np.array([str(label).strip().lower() == event for label in values.labels])[
                values.codes
            ]
        y, trials = as_numbers(values, name).astype(np.float64), None
        if failures:
            trials = y + as_numbers(failures[0][1], name)
        counts = isinstance(self.study.family, Binomial)
        if not np.isfinite(y).all() or (
            counts
            and ((y != np.floor(y)) | (y < 0) | (y > (1 if trials is None else trials))).any()
        ):
            raise ValueError(
                f"The outcome {example.name!r} is undefined, or impossible for its family, in some "
                "rows."
            )
        return replace(example, values=y, trials=trials)


def _numbers(rows: Rows, name: str) -> Column:
    return as_numbers(rows.values[name], f"column {name!r}")


def _terms_of(terms: Terms, rows: Rows) -> Terms:
    terms = terms.with_exact(rows.values)
    return replace(terms, patterns=patterns_of(terms.exact))


def error_on(error: JointError, study: Study) -> JointError:
    variables = study.error_prone
    models = (
        replace(model, sample=v.main, row_factor=stated_variance(v.spec, v.main)[1])
        for model, v in zip(error.models, variables, strict=True)
    )
    pairs = {
        (j, k): pair._replace(shared=shared_occasions(variables[j].main, variables[k].main))
        for (j, k), pair in error.pairs.items()
    }
    return replace(error, models=tuple(models), pairs=pairs)


def design_on(design: Design, study: Study, columns: tuple[Column, ...] = ()) -> Design:
    rows = {"outcome": study.outcome.values, "trials": study.outcome.trials, "offset": study.offset}
    return design.with_rows(columns=columns or study.columns, weights=study.units.weights, **rows)
