"""The bootstrap of any method, and its result."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import numpy as np
from scipy.special import ndtr, ndtri

from mecore._exceptions import ConvergenceError, collecting_warnings, warn
from mecore._inference.blocks import Workers
from mecore._inference.resampling import Resample, Resampler
from mecore._inference.seeds import entropy_of
from mecore._methods.base import Method
from mecore._methods.naive import Naive
from mecore._results.labels import Labels
from mecore._results.layout import Document, Section
from mecore._results.record import check_alpha
from mecore._results.summary import number
from mecore._study import Study
from mecore._types import Floats, Indices

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DRAWS = 1_000_000
_COUNTS_PER_TASK = 2**17
_JACKKNIFE_GROUPS = 100
_TOLERATED_FAILURES = 0.01

# From a study, the original's rows in it, and a seed, to coefficients.
Refit: TypeAlias = Callable[[Study, Indices, Any], Floats]


@dataclass(frozen=True)
class Source:
    """What a result needs to be fitted again."""

    study: Study
    refit: Refit
    refit_naive: Refit
    method: Method | None = None

    @classmethod
    def of(cls, study: Study, method: Method) -> "Source":
        def by(method: Method) -> Refit:
            return lambda study, rows, seed: method._fit(study, Workers(), seed).params

        return cls(study, by(method), by(Naive()), method)

    @property
    def naive(self) -> "Source":
        return Source(self.study, self.refit_naive, self.refit_naive, self.method and Naive())


class _Refitter:
    def __init__(self, source: Source, size: int, by_outcome: bool) -> None:
        self.resampler, self._source, self._size = Resampler(source.study, by_outcome), source, size
        self._in_batches = source.method._batch_refits(source.study) if source.method else None
        self.reason = "a resample left too little to fit"

    def __call__(self, resamples: Resample, seeds: Sequence[Any]) -> Floats:
        """A row of coefficients for each; NaN if it failed."""
        main, external = resamples
        if self._in_batches is not None:
            return self._in_batches(
                main.astype(np.float64), None if external is None else external.astype(np.float64)
            )
        found = np.full((len(main), self._size), np.nan)
        for row, seed in enumerate(seeds):
            resample = Resample(main[row], None if external is None else external[row])
            with collecting_warnings(), np.errstate(all="ignore"):
                try:
                    found[row] = self._source.refit(*self.resampler.study_of(resample), seed)
                except (ConvergenceError, ValueError) as failure:
                    self.reason = str(failure)
        return found


def run_bootstrap(
    source: Source,
    params: Floats,
    naive_params: Floats,
    labels: Labels,
    n_draws: int,
    by_outcome: bool,
    rng: Any,
    threads: int,
    progress: bool | None,
) -> "Bootstrap":
    if not isinstance(n_draws, int | np.integer) or not 2 <= n_draws <= _MOST_DRAWS:
        raise ValueError(
            f"n_draws must be a whole number from 2 to {_MOST_DRAWS:,}, not {n_draws!r}."
        )
    with collecting_warnings():
        again = source.refit_naive(source.study, np.arange(source.study.units.n_rows), 0)
    if not np.allclose(again, naive_params, rtol=1e-5, atol=1e-7 * np.abs(naive_params).max()):
        raise ValueError(
            "The data have been changed since the fit. Fit again before the bootstrap."
        )
    refitter = _Refitter(source, len(params), by_outcome)
    entropy = entropy_of(rng)

    # The split depends on the number of rows alone, so it is the same for any threads and method.
    size = int(np.clip(_COUNTS_PER_TASK // source.study.units.n_rows, 1, max(n_draws // 8, 25)))

    def task(first: int) -> Floats:
        draws = range(first, min(first + size, n_draws))
        resamples = refitter.resampler.draw(np.random.default_rng([*entropy, first]), len(draws))
        return refitter(resamples, [[*entropy, index, 1] for index in draws])

    firsts = range(0, n_draws, size)
    with Workers(threads, progress, f"x {size} draws", len(firsts)) as workers:
        draws = np.concatenate(list(workers.map(task, firsts)))
    draws = draws[np.isfinite(draws).all(axis=1)]
    failures = f"{n_draws - len(draws)} of {n_draws} bootstrap draws failed"
    if len(draws) < max(n_draws / 2, 2):
        raise ConvergenceError(f"{failures}. One reason: {refitter.reason}")
    if len(draws) < (1 - _TOLERATED_FAILURES) * n_draws:
        warn(f"{failures}, so the intervals may be too narrow. One reason: {refitter.reason}")

    def jackknife() -> Floats:
        groups = refitter.resampler.without_groups(
            _JACKKNIFE_GROUPS, np.random.default_rng(entropy)
        )
        return refitter(groups, [entropy] * len(groups.main))

    return Bootstrap(params, draws, n_draws - len(draws), labels, jackknife)


class Bootstrap:
    """The draws of `Result.bootstrap`. It is not meant to be built directly.

    Examples
    --------
    >>> import mecore as me
    >>> data = me.datasets.load_nhanes().dropna(subset=["sbp1"])
    >>> fit = me.fit("age ~ sbp1", data, errors={"sbp1": me.Additive(sd=4)}, method="calibration")
    >>> boot = fit.bootstrap(199, rng=0)
    >>> boot.draws.shape, boot.n_failed
    ((199, 2), 0)
    """

    def __init__(
        self,
        params: Floats,
        draws: Floats,
        n_failed: int,
        labels: Labels,
        jackknife: Callable[[], Floats],
    ) -> None:
        self._params, self._draws, self._n_failed = params, draws, n_failed
        self._labels, self._jackknife = labels, jackknife

    @property
    def params(self) -> Any:
        """The coefficients of the original fit."""
        return self._labels.vector(self._params)

    @property
    def draws(self) -> Any:
        """A row of coefficients for each draw that succeeded."""
        return self._labels.rows(self._draws)

    @property
    def n_failed(self) -> int:
        """How many draws had no fit. They are left out of everything else."""
        return self._n_failed

    @property
    def bse(self) -> Any:
        """The SDs of the draws."""
        return self._labels.vector(self._draws.std(axis=0, ddof=1))

    def cov_params(self) -> Any:
        """The covariance matrix of the draws.

        Returns
        -------
        DataFrame or ndarray
            With divisor one less than their number.

        Examples
        --------
        >>> import mecore as me
        >>> fit = me.simulate.scenario("A1-0.5").fit("calibration", rng=0)
        >>> fit.bootstrap(20, rng=0).cov_params().shape
        (2, 2)
        """
        return self._labels.matrix(np.atleast_2d(np.cov(self._draws.T)), self._labels.names)

    def conf_int(
        self, alpha: float = 0.05, method: Literal["percentile", "bca"] = "percentile"
    ) -> Any:
        """Bootstrap confidence intervals.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.
        method : {"percentile", "bca"}
            BCa adjusts for bias and skewness, at the cost of up to 100 more fits.

        Returns
        -------
        DataFrame or ndarray
            The lower ends in column 0 and the upper ends in column 1.

        Examples
        --------
        >>> import mecore as me
        >>> fit = me.simulate.scenario("A1-0.5").fit("calibration", rng=0)
        >>> low, high = fit.bootstrap(99, rng=0).conf_int(0.1, "bca").loc["x"]
        """
        return self._labels.matrix(self._intervals(alpha, method), [0, 1])

    def plot(self, terms: str | Sequence[str] = "all", *, ax: "Axes | None" = None) -> "Axes":
        """Draw the distribution of the draws, with 95% percentile intervals. It needs matplotlib.

        Parameters
        ----------
        terms : str or list of str
            Coefficients, or ``"all"``.
        ax : matplotlib Axes, optional
            Where to draw.

        Returns
        -------
        Axes
            The one drawn on.

        Examples
        --------
        >>> import mecore as me
        >>> fit = me.simulate.scenario("A1-0.5").fit("calibration", rng=0)
        >>> fit.bootstrap(20, rng=0).plot("x").get_ylabel()
        'bootstrap density'
        """
        from mecore._plots.intervals import Interval, draw_distributions
        from mecore._results.figures import chosen_terms

        names, ends = self._labels.names, self._intervals(0.05, "percentile")
        places = chosen_terms(names, terms, ())
        rows = [Interval(names[j], "", self._params[j], *ends[j]) for j in places]
        return draw_distributions(self._draws[:, places], rows, "bootstrap", ax)

    def _intervals(self, alpha: float, method: str) -> Floats:
        check_alpha(alpha)
        if str(method).lower() not in ("percentile", "bca"):
            raise ValueError(f"method must be 'percentile' or 'bca', not {method!r}.")
        levels, count = (
            np.tile([alpha / 2, 1 - alpha / 2], (len(self._params), 1)),
            len(self._draws),
        )
        if method.lower() == "bca":
            below = ((self._draws < self._params).sum(0) + (self._draws <= self._params).sum(0)) / 2
            bias = ndtri(np.clip(below, 0.5, count - 0.5) / count)[:, None]
            z = bias + ndtri(levels)
            levels = ndtr(bias + z / np.maximum(1 - self._acceleration[:, None] * z, 1e-3))
        return np.array([np.quantile(*pair) for pair in zip(self._draws.T, levels, strict=True)])

    @cached_property
    def _acceleration(self) -> Floats:
        fits = self._jackknife()
        fits = fits[np.isfinite(fits).all(axis=1)]
        if len(fits) < 3:
            raise ConvergenceError("The jackknife behind BCa failed. Use the percentile interval.")
        pull = fits.mean(axis=0) - fits
        return (pull**3).sum(axis=0) / np.maximum(6 * (pull**2).sum(axis=0) ** 1.5, 1e-300)

    def _document(self) -> Document:
        numbers = np.column_stack(
            [self._params, self._draws.std(axis=0, ddof=1), self._intervals(0.05, "percentile")]
        )
        table = [
            [name, *map(number, row)] for name, row in zip(self._labels.names, numbers, strict=True)
        ]
        facts = [("Draws", f"{len(self._draws)} used, {self._n_failed} failed")]
        header = ["", "coef", "std err", "[2.5%", "97.5%]"]
        return Document([Section("Bootstrap, with percentile intervals", facts, [header, *table])])

    def __repr__(self) -> str:
        return self._document().text()

    def _repr_html_(self) -> str:
        return self._document().html()

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds no data, so what BCa needs from them is computed now."""
        return {**vars(self), "_acceleration": self._acceleration, "_jackknife": None}
