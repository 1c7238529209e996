"""The fitted error model, in numbers and in words."""

from dataclasses import dataclass

import numpy as np

from mecore._measurement.fitting import FittedError
from mecore._measurement.reliability import Reliability
from mecore._measurement.specs import Linear, estimates_variance
from mecore._measurement.stage import FittedErrors
from mecore._study import ErrorProne, Sample, Study


@dataclass(frozen=True)
class Parameter:
    name: str
    value: float
    standard_error: float | None  # None if the value was given


@dataclass(frozen=True)
class ErrorReport:
    variable: str
    design: str
    evidence: tuple[str, ...]
    law: str
    parameters: tuple[Parameter, ...]
    reliability: Reliability
    assumptions: tuple[str, ...]


def describe(
    study: Study, fitted: FittedErrors, reliabilities: tuple[Reliability, ...]
) -> tuple[ErrorReport, ...]:
    reports = []
    for j, (variable, its_fit) in enumerate(zip(study.error_prone, fitted.each, strict=True)):
        designs, names, pairs = _designs(variable), fitted.error.names, fitted.error.pairs
        covariances = [
            Parameter(
                f"{'correlation' if pair.standardised else 'covariance'}[{names[k]}]",
                pair.covariance,
                fitted.covariance_error((i, k)),
            )
            for (i, k), pair in pairs.items()
            if i == j
        ]
        partners = [names[sum(key) - j] for key in pairs if j in key]
        reports.append(
            ErrorReport(
                variable.name,
                ", ".join(designs),
                tuple(detail for detail in designs.values() if detail),
                its_fit.model.law.title,
                (*_parameters(its_fit), *covariances),
                reliabilities[j],
                tuple(_assumptions(variable, its_fit, partners, fitted.stage is not None)),
            )
        )
    return tuple(reports)


def describe_calibration(
    variable: ErrorProne, parameters: tuple[Parameter, ...], reliability: Reliability
) -> ErrorReport:
    """For a regression of the true value on the measurement, which stands for an error model."""
    designs = _designs(variable)
    assumptions = ["A measurement says nothing about the outcome once the true values are known."]
    if variable.external is not None:
        assumptions.append(
            f"The true {variable.name} has the same regression on its measurement in the "
            "validation table as in the data."
        )
    assumptions.append("Standard errors include the estimation of the calibration.")
    evidence = tuple(detail for detail in designs.values() if detail)
    known = parameters, reliability, tuple(assumptions)
    return ErrorReport(variable.name, ", ".join(designs), evidence, "not used", *known)


def _n_validated(sample: Sample) -> int:
    return 0 if sample.truth is None else int(np.count_nonzero(~np.isnan(sample.truth)))


def _n_replicated(sample: Sample) -> int:
    return 0 if sample.counts is None else int(np.count_nonzero(sample.counts > 1))


def _designs(variable: ErrorProne) -> dict[str, str]:
    spec, main, external = variable.spec, variable.main, variable.external
    designs = {}
    if not estimates_variance(spec):
        designs["known error" if spec.reliability is None else "known reliability"] = ""
    if count := _n_replicated(main):
        designs["replicates"] = f"{count:,} rows with two or more readings"
    if count := _n_validated(main):
        known = "" if main.selection is None else " with known selection probabilities"
        designs["internal validation" + known] = f"{count:,} validated rows"
    if external is not None:
        if count := _n_validated(external):
            designs["external validation"] = f"{count:,} external validated rows"
        if count := _n_replicated(external):
            designs["external replicates"] = f"{count:,} external rows with replicates"
    if spec.mean is not None:
        designs["biased instrument"] = ""
    return designs


def _parameters(fitted: FittedError) -> list[Parameter]:
    model, sample = fitted.model, fitted.model.sample
    parameters = []
    for field, terms, coef in (
        ("mean", sample.mean_terms, model.mean_coef),
        ("variance", sample.variance_terms, model.variance_coef),
    ):
        if coef is None:
            continue
        factor = 1.0
        if terms is not None:
            names = [f"{field}[{name}]" for name in terms.names]
        elif isinstance(model.row_factor, np.ndarray):
            names = ["average variance"]
            factor = float(np.average(model.row_factor, weights=fitted.units.weights))
        else:
            names, factor = ["variance"], float(model.row_factor)
        errors = fitted.standard_errors(field)
        parameters += [
            Parameter(name, factor * coef[j], None if errors is None else factor * errors[j])
            for j, name in enumerate(names)
        ]
    return parameters


def _assumptions(
    variable: ErrorProne, fitted: FittedError, partners: list[str], estimated: bool
) -> list[str]:
    name, spec, main = variable.name, variable.spec, variable.main
    bias = (
        f"has a mean linear in {spec.mean.terms}"
        if isinstance(spec.mean, Linear)
        else "is unbiased"
    )
    if isinstance(spec.variance, Linear):
        spread = f"a variance linear in {spec.variance.terms}"
    elif isinstance(main.stated, np.ndarray):
        spread = "the size given for each row"
    else:
        spread = "a constant variance"
    assumptions = [
        f"A reading of {name} {bias}. Its error is additive, follows the "
        f"{fitted.model.law.title} law and has {spread}.",
        "An error is otherwise independent of the true values, the other covariates, their errors "
        "and the outcome.",
    ]
    if partners:
        assumptions.insert(1, f"That error is correlated with the same occasion's in {partners}.")
    if _n_replicated(main) or (variable.external and _n_replicated(variable.external)):
        assumptions.append(
            "A row's readings have independent errors. Error that they share is not corrected."
        )
    if _n_validated(main) and main.selection is None:
        assumptions.append("Rows were chosen for validation without regard to their measurement.")
    if variable.external is not None:
        assumptions.append("The error is the same in the validation table as in the data.")
    if estimated:
        assumptions.append("Standard errors include the estimation of the error model.")
    else:
        assumptions.append("Standard errors take the stated error model as exact.")
    return assumptions
