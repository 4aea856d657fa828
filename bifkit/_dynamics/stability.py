"""The one rule for unstable, neutral and stable, and the words for an equilibrium."""

from typing import Any

import numpy as np
from jaxtyping import Complex, Float, Int, Int8

from bifkit._engine.curve import signs_above
from bifkit._native import xp
from bifkit._native.arrays import Array
from bifkit._native.kernel import rowwise
from bifkit._native.scalars import Whole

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


@rowwise()
def largest_of(roots: Complex[Array, " root"]) -> Float[Any, ""]:
    sizes = abs(roots.real) + abs(roots.imag)
    # A slope that is infinite, as that of √x at zero, says nothing of the others' rounding.
    sizes = xp.where(sizes < _INFINITE, sizes, xp.where(sizes < np.inf, 0.0, np.nan))
    return sizes.reduced(xp.fmax, np.nan)


@rowwise()
def noise(roots: Complex[Array, " root"], largest: Float[Array, ""]) -> Float[Any, " root"]:
    """The level below which a real part has no sign; infinite if the roots are unknown."""
    floor = xp.where(largest != largest, np.inf, ROUNDING * largest)
    return xp.fmax(ON_AXIS * abs(roots.imag), floor)


@rowwise()
def unsplit(roots: Complex[Array, " root"], largest: Float[Array, ""]) -> Complex[Any, " root"]:
    """The roots, with those made real that only rounding has made a pair."""
    level = xp.maximum(SPLIT * abs(roots.real), ROUNDING * largest)
    return xp.pairs(roots.real, xp.where(abs(roots.imag) < level, 0.0, roots.imag))


def signs(
    roots: Complex[np.ndarray, "*row root"], level: np.ndarray | None = None
) -> Int8[np.ndarray, "*row root"]:
    """Of the real parts: 0 within the noise `level`, and -1 for the NaN that pads a row."""
    return signs_above(roots, noise(roots, largest_of(roots)) if level is None else level)


@rowwise(bulk=True)
def kinds(
    roots: Complex[Array, " root"], sides: Int8[Array, " side"], can_repel: Whole
) -> Int[Any, ""]:
    """The positions in `WORDS` of equilibria, whose roots come rightmost first.

    With delays there are always stable directions, so none `can_repel`."""
    unstable, turning = (sides > 0).count(), roots.imag != 0
    repelling = (unstable == turning.size) & (can_repel > 0)
    focus = xp.where(repelling, turning[turning.size - 1], turning[0])
    word = xp.where(repelling | (unstable == 0), 2 * repelling + focus, SADDLE)
    return xp.where((sides == 0).any(), NON_HYPERBOLIC, word)
