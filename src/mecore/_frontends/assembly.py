"""Put a model, its data and the description of its errors together as a `Study`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mecore._exceptions import warn
from mecore._frontends.gathering import Gathered
from mecore._frontends.model import Matrix, Model
from mecore._frontends.outcomes import read_outcome
from mecore._frontends.samples import VariableReader
from mecore._frontends.tables import Table, suggestion
from mecore._frontends.units import make_units
from mecore._frontends.values import Values
from mecore._inference.blocks import Workers
from mecore._measurement.specs import Additive
from mecore._study import ErrorProne, Sample, Study
from mecore.families import Family


@dataclass(frozen=True)
class Request:
    """The arguments that `fit` and `fit_arrays` share and that bear on the data."""

    family: Family
    validation: Any
    weights: Any
    weight_type: str
    offset: Any
    cluster: Any
    missing: str

    def __post_init__(self) -> None:
        if self.missing not in ("drop", "raise"):
            raise ValueError(f"missing must be 'drop' or 'raise', not {self.missing!r}.")
        if self.weight_type not in ("auto", "frequency", "sampling"):
            raise ValueError(
                f"weight_type must be 'auto', 'frequency' or 'sampling', not {self.weight_type!r}."
            )


def check_errors(errors: object) -> Mapping[Any, Additive]:
    if not isinstance(errors, Mapping):
        raise TypeError(
            "errors must be a dict from a variable to how it was measured, such as "
            f"{{'x': me.Additive(sd=0.5)}}, not {type(errors).__name__}."
        )
    for key, spec in errors.items():
        if isinstance(key, tuple):
            raise ValueError(f"Correlated errors, as in {key}, are not supported.")
        if not isinstance(spec, Additive):
            raise TypeError(f"errors[{key!r}] must be a me.Additive, not {spec!r}.")
    return errors


def assemble(
    model: Model, errors: Mapping[str, Additive], request: Request, workers: Workers
) -> tuple[Study, Matrix]:
    gathered = Gathered(model.table, workers)
    _check_variables(model, errors, request)
    exact = {
        name: gathered.add_column(name, numeric=False)
        for name in (*model.outcome_variables, *model.covariates.variables)
        if name not in errors
    }
    extras = {
        role: gathered.add(given, f"the {role}", numeric=role != "cluster")
        for role in ("weights", "offset", "cluster")
        if (given := getattr(request, role)) is not None
    }
    validation = None if request.validation is None else Table(request.validation, "validation")
    readers = [VariableReader(*entry, model, gathered, validation) for entry in errors.items()]
    _check_readers(model, readers, request)

    gathered.survey()
    for label in (*exact.values(), *extras.values()):
        gathered.require(label)
    notes = _exclude_zero_weights(gathered, extras.get("weights"))
    for reader in readers:
        reader.mark_rows()
    n_dropped = gathered.drop(request.missing)

    values: dict[str, Values] = {name: gathered.values(label) for name, label in exact.items()}
    weights = gathered.numbers(extras["weights"]) if "weights" in extras else None
    outcome, weights_are_trials = read_outcome(
        model.outcome(values), request.family, weights, workers
    )
    if weights_are_trials:
        notes.append("The outcome was read as proportions, and the weights as their trials.")
    units = make_units(
        gathered.n_rows,
        None if weights_are_trials else weights,
        weights is not None and gathered.extent(extras["weights"]).whole,
        request.weight_type,
        gathered.values(extras["cluster"]) if "cluster" in extras else None,
    )
    samples = {reader.name: reader.main_sample() for reader in readers}
    matrix = model.covariates.matrix(values | {name: s.mean for name, s in samples.items()})
    if units.size <= len(matrix.names) or units.n_rows < len(matrix.names):
        raise ValueError(
            f"The model has {len(matrix.names)} coefficients, and needs more rows than that; "
            f"there are {min(units.n_rows, units.size):g}."
        )
    error_prone = tuple(
        _error_prone(reader, matrix, samples[reader.name], request, workers) for reader in readers
    )
    study = Study(
        request.family,
        outcome,
        matrix.names,
        matrix.columns,
        gathered.numbers(extras["offset"]) if "offset" in extras else None,
        units,
        error_prone,
        n_dropped,
        (*notes, *(note for reader in readers for note in reader.notes)),
    )
    return study, matrix


def _check_variables(model: Model, errors: Mapping[str, Additive], request: Request) -> None:
    covariates = model.covariates.variables
    for name in errors:
        if name in model.outcome_variables:
            raise ValueError(f"{name!r} is the outcome. Only error in a covariate is corrected.")
        if name not in covariates:
            raise ValueError(
                f"errors names {name!r}, which is not a covariate of the model."
                f"{suggestion(name, covariates)}"
            )


def _check_readers(model: Model, readers: list[VariableReader], request: Request) -> None:
    taken_as_exact = {*model.covariates.variables, *model.outcome_variables}
    offset = request.offset if isinstance(request.offset, str) else None
    for reader in readers:
        for measured in reader.measured_names:
            if measured != reader.name and measured in taken_as_exact:
                raise ValueError(
                    f"The model uses {measured!r}, which is a measurement of {reader.name!r}. "
                    f"Write the model in terms of the true {reader.name!r} alone."
                )
        if offset in (reader.name, *reader.measured_names):
            raise ValueError(f"The offset {offset!r} is measured with error; it must be exact.")
    if request.validation is not None and not any(reader.uses_validation for reader in readers):
        warn("validation was not used, because errors leaves nothing to estimate.")


def _exclude_zero_weights(gathered: Gathered, label: str | None) -> list[str]:
    if label is None or (low := gathered.extent(label).low) > 0:
        return []
    if low < 0:
        raise ValueError(f"Weights must not be negative; found {low:g} in {label}.")
    zero = gathered.numbers(label) == 0
    gathered.exclude(zero)
    return [f"{zero.sum():,} rows of weight zero were left out."]


def _error_prone(
    reader: VariableReader, matrix: Matrix, main: Sample, request: Request, workers: Workers
) -> ErrorProne:
    name = reader.name
    columns = [j for j, uses in enumerate(matrix.uses) if name in uses]
    return ErrorProne(
        name,
        reader.spec,
        tuple(matrix.names[j] for j in columns),
        columns[0] if columns == [matrix.plain.get(name)] else None,
        main,
        reader.external_sample(request.missing, workers),
    )
