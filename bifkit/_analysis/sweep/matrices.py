"""Stacks of small matrices on the host. Those of planar models, in closed form, take a tenth of
the time of a call to LAPACK for each."""

import numpy as np
from jaxtyping import Float, Inexact

from bifkit._dynamics import spectra


def eigenvalues(matrices: Float[np.ndarray, "stack n n"]) -> Inexact[np.ndarray, "n stack"]:
    return spectra.eigenvalues(matrices).T


def inverses(matrices: Float[np.ndarray, "stack n n"]) -> Float[np.ndarray, "stack n n"]:
    if matrices.shape[-1] != 2:
        return np.linalg.inv(matrices)
    (a, b), (c, d) = matrices.transpose(1, 2, 0)
    return (np.array([[d, -b], [-c, a]]) / (a * d - b * c)).transpose(2, 0, 1)
