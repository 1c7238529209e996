"""A law for one true covariate that the user gives as a SciPy distribution."""

from typing import Any, NamedTuple

import numpy as np

from mecore._study import Study


class FixedLaw(NamedTuple):
    law: Any
    mean: float
    sd: float
    support: tuple[float, float]


def check_fixed_law(law: Any) -> None:
    if isinstance(law, str) and law == "normal":
        return
    if not (hasattr(law, "logpdf") and hasattr(law, "support")):
        raise TypeError(f"law must be 'normal' or a continuous SciPy distribution, not {law!r}.")


def fixed_law(law: Any, study: Study) -> FixedLaw | None:
    if isinstance(law, str):
        return None
    if len(study.error_prone) != 1:
        raise ValueError(
            f"A fixed law serves one covariate with a continuous error, not {len(study.error_prone)}."
        )
    try:
        mean, sd = law.mean(), law.std() if hasattr(law, "std") else law.standard_deviation()
    except TypeError:
        raise TypeError("Give the law its parameters, as in scipy.stats.gamma(3).") from None
    if np.ndim(sd) or not 0 < sd < np.inf:
        raise ValueError(f"The true covariate's law must have one finite SD, not {sd}.")
    low, high = law.support()
    return FixedLaw(law, float(mean), float(sd), (float(low), float(high)))
