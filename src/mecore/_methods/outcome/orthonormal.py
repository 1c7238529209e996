"""An orthonormal basis for some columns."""

import numpy as np

from mecore._types import Floats


def orthonormal(columns: Floats, mass: Floats) -> Floats:
    """Ones, then what the columns span in the rows with mass. Both arrays have a row per column."""
    share = mass / mass.sum()
    centred = columns - columns[:, share.argmax(), None]
    centred -= (centred @ share)[:, None]
    sd = np.sqrt(centred**2 @ share)
    centred = centred[sd > 0] / sd[sd > 0, None]
    values, vectors = np.linalg.eigh(centred * share @ centred.T)
    whiten = vectors[:, values > 1e-11] / np.sqrt(values[values > 1e-11])
    return np.vstack([np.ones(len(mass)), whiten.T @ centred])
