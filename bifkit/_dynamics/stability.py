"""The one rule for unstable, neutral and stable, and the words for an equilibrium."""

import numpy as np
from jaxtyping import Complex, Float, Int

# A root is on the imaginary axis if its real part is below this share of its imaginary part, which
# is how well a Hopf point is known, or below this share of the largest root, which is rounding.
ON_AXIS, ROUNDING = 1e-9, 1e-13
# Rounding splits a double real root into a complex pair by up to its square root, relatively.
SPLIT = 1e-7
_INFINITE = 1e50

WORDS = np.array(
    [
        *("stable node", "stable focus", "unstable node", "unstable focus", "saddle"),
        *("stable cycle", "unstable cycle", "non-hyperbolic", "undefined"),
    ],
    object,
)
SADDLE, STABLE_CYCLE, NON_HYPERBOLIC, UNDEFINED = 4, 5, 7, 8
Roots = Complex[np.ndarray, "*row root"]


def largest_of(roots: Roots) -> Float[np.ndarray, "*row"]:
    sizes = np.abs(roots.real) + np.abs(roots.imag)
    # A slope that is infinite, as that of √x at zero, says nothing of the others' rounding.
    return np.fmax.reduce(np.where(sizes < _INFINITE, sizes, 0 * sizes), axis=-1)


def noise(roots: Roots, largest: Float[np.ndarray, "*row"]) -> Float[np.ndarray, "*row root"]:
    """The level below which a real part has no sign; infinite if the roots are unknown."""
    floor = np.where(np.isnan(largest), np.inf, ROUNDING * largest)
    return np.fmax(ON_AXIS * np.abs(roots.imag), floor[..., None])


def unsplit(roots: Roots, largest: Float[np.ndarray, "*row"]) -> Roots:
    """The roots, with those made real that only rounding has made a pair."""
    level = np.maximum(SPLIT * np.abs(roots.real), ROUNDING * largest[..., None])
    return np.where(np.abs(roots.imag) < level, roots.real + 0j, roots)


def signs(roots: Roots, level: np.ndarray | None = None) -> Int[np.ndarray, "*row root"]:
    """Of the real parts: 0 within the noise `level`, and -1 for the NaN that pads a row."""
    level = noise(roots, largest_of(roots)) if level is None else level
    found = (roots.real > level).astype(np.int8) - ~(roots.real >= -level)
    return found * np.isfinite(level[..., :1])


def kinds(roots: Roots, sides: Int[np.ndarray, "*row root"], can_repel: bool) -> np.ndarray:
    """The positions in `WORDS` of equilibria, whose roots come rightmost first.

    With delays there are always stable directions, so none `can_repel`."""
    unstable = (sides > 0).sum(axis=-1)
    repelling = (unstable == roots.shape[-1]) & can_repel
    leading = np.where(repelling, roots[..., -1], roots[..., 0])
    words = np.where(repelling | (unstable == 0), 2 * repelling + (leading.imag != 0), SADDLE)
    return np.where((sides == 0).any(axis=-1), NON_HYPERBOLIC, words)
