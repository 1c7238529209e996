"""The whole first stage: every variable's error model, and the covariances between them."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations

import numpy as np

from mecore._inference.sandwich import FirstStage
from mecore._measurement.covariances import fit_covariance, shared_occasions
from mecore._measurement.fitting import FittedError, Parameters, fit_error, stack
from mecore._measurement.joint import JointError, Pair
from mecore._study import Study, Units
from mecore._types import Floats


@dataclass(frozen=True)
class FittedErrors:
    error: JointError
    each: tuple[FittedError, ...]
    covariances: dict[tuple[int, int], Parameters]  # those that were estimated
    units: Units
    needs_covariance: bool

    @property
    def parts(self) -> list[Parameters]:
        own = [part for fitted in self.each for part in fitted.estimated.values()]
        return [*own, *self.covariances.values()]

    @cached_property
    def stage(self) -> FirstStage | None:
        if not self.needs_covariance:
            return None
        return self.each[0].stage if len(self.each) == 1 else stack(self.parts, self.units)

    def error_at(self, parameters: Floats) -> JointError:
        """``parameters`` are in the order of ``stage.estimate``."""
        *own, rest = np.split(parameters, np.cumsum([fitted.n_estimated for fitted in self.each]))
        models = (fitted.model_at(part) for fitted, part in zip(self.each, own, strict=True))
        pairs = self.error.pairs | {
            key: self.error.pairs[key]._replace(covariance=value)
            for key, value in zip(self.covariances, rest, strict=True)
        }
        return replace(self.error, models=tuple(models), pairs=pairs)

    def covariance_error(self, key: tuple[int, int]) -> float | None:
        """The standard error of a pair's covariance; None if that was given."""
        if self.stage is None or key not in self.covariances:
            return None
        place = list(self.covariances).index(key) - len(self.covariances)
        return float(np.sqrt(self.stage.covariance[place, place]))


def fit_errors(study: Study) -> FittedErrors:
    variables, units = study.error_prone, study.units
    study.require_errors()
    each = tuple(fit_error(variable, units) for variable in variables)
    names = tuple(variable.name for variable in variables)
    models = tuple(fitted.model for fitted in each)
    pairs, estimated = {}, {}
    for group in study.correlated:
        for (a, first), (b, second) in combinations(enumerate(group.names), 2):
            j, k = names.index(first), names.index(second)
            if group.covariance is None:
                both = (variables[j], variables[k]), (models[j], models[k])
                estimated[j, k] = fit_covariance(*both, units)
                value = estimated[j, k].estimate.item()
            else:
                value = group.covariance[a, b]
            pairs[j, k] = Pair(
                value, shared_occasions(variables[j].main, variables[k].main), group.standardised
            )
    error = JointError(names, models, pairs)
    if estimated:
        _check_covariances(error)
    return FittedErrors(error, each, estimated, units, study.needs_covariance)


def _check_covariances(error: JointError) -> None:
    """Estimates from different sets of rows need not fit together."""
    variances = np.array([model.row_variance(slice(1)).item() for model in error.models])
    sd = np.sqrt(np.where(variances > 0, variances, np.inf))
    correlation = np.eye(len(sd))
    for (j, k), pair in error.pairs.items():
        unit = 1 if pair.standardised else sd[j] * sd[k]
        correlation[j, k] = correlation[k, j] = pair.covariance / unit
    if np.linalg.eigvalsh(correlation)[0] < -1e-9:
        names = [error.names[j] for j in sorted({j for key in error.pairs for j in key})]
        raise ValueError(
            f"The estimated correlations between the errors of {names} are impossible together: "
            "too few rows have readings of all of them. Give their covariance as variance=."
        )
