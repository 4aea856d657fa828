"""What multipliers say, for the cycles of flows and the orbits of maps alike.

They are kept as complex logarithms, and a negative one has the imaginary part +π.
"""

from contextlib import suppress
from typing import Any, Protocol

import numpy as np
from jaxtyping import Complex, Float, Int8

from bifkit._curves.criticality import Expansion, flip_coefficient, is_semisimple, torus_coefficient
from bifkit._dynamics import spectra
from bifkit._engine.curve import Branch, Cause
from bifkit._engine.locate import locate
from bifkit._engine.rows import Rows
from bifkit._engine.specials import Special
from bifkit._native import xp
from bifkit._native.arrays import Array
from bifkit._native.control import Variables, loop, when
from bifkit._native.kernel import rowwise

HUGE = 16.0  # in the logarithm of a multiplier, which then magnifies any error of its orbit past 1
# On each kind of curve: the points at which a further multiplier is 1, -1, or one of a pair.
_SECOND = {
    "LP": ("R1", "LPPD", "LPNS"),
    "LPC": ("R1", "LPPD", "LPNS"),
    "PD": ("LPPD", "R2", "PDNS"),
    "NS": ("LPNS", "PDNS", "NSNS"),
}
_DETAILS = {
    "CPC": "cusp of cycles",
    "GPD": "generalized period doubling",
    "CH": "Chenciner point",
    "R1": "1:1 resonance",
    "R2": "1:2 resonance",
    "R3": "1:3 resonance",
    "R4": "1:4 resonance",
    "LPPD": "fold and period doubling",
    "LPNS": "fold and torus",
    "PDNS": "period doubling and torus",
    "NSNS": "two tori",
}
CODIMENSION_TWO = tuple(_DETAILS)
_STRONG_ANGLES = np.array([2 * np.pi / 3, np.pi / 2])
_REAL = 1e-3  # radians: errors split a double multiplier by their square root
_STILL = 1e-3  # at a cusp, the parameters' speed over that at the neighbouring points


class Periodic(Protocol):
    kind: str
    expands_together: bool  # whether one expansion takes many rows

    def periodic_expansion(self, row: Rows) -> Expansion: ...

    def critical_exponents(self, rows: Rows) -> list[np.ndarray]: ...


def special(code: str, **coefficients: float) -> Special:
    return Special(code, _DETAILS[code], coefficients)


def criticality(coefficient: float) -> str:
    return (
        "supercritical" if coefficient < 0 else "subcritical" if coefficient > 0 else "degenerate"
    )


def parity(rows: Rows) -> np.ndarray:
    """Whether an odd number of multipliers is beyond 1."""
    return np.logical_xor.reduce((rows.signs > 0) & (rows.spectrum.imag == 0), axis=1)


def gauge(rates: np.ndarray) -> np.ndarray:
    return np.expm1(np.minimum(rates, 30.0))


@rowwise()
def _flip_test(logs: Complex[Array, " root"], signs: Int8[Array, " root"]) -> Float[Any, "1"]:
    now = Variables(real=1.0, imag=0.0)
    for k in loop(signs.size):
        rate, angle = logs[k]
        size = xp.where((rate == rate) & (angle == angle), xp.exp(xp.minimum(rate, 30.0)), 0.0)
        real, imag = 1 + size * xp.cos(angle), size * xp.sin(angle)
        with when(size > 0):
            now.real, now.imag = (
                now.real * real - now.imag * imag,
                now.real * imag + now.imag * real,
            )
        with when((angle == np.pi) & (signs[k] == 0)):
            now.real = now.imag = 0.0
    return [now.real]


def flip_test(rows: Rows) -> np.ndarray:
    """det(I + M) sees a multiplier that rushes past -1 and +1 in one step."""
    return _flip_test(rows.spectrum, rows.signs)


def resolves(rows: Rows, at: np.ndarray) -> np.ndarray:
    """A huge multiplier changes sign in a window far narrower than rounding, or by error."""
    return ~(np.fmin(*(rows.spectrum[side, 0].real for side in (at, at + 1))) >= HUGE)


def without(logs: np.ndarray, held: list[np.ndarray]) -> np.ndarray:
    """The others, and a column of NaN. A pair that errors have split around -1 is joined first."""
    logs = np.hstack([logs, np.full((len(logs), 1), np.nan)])
    if len(held) > 1 or not held[0].imag.any():
        return spectra.without(logs, *held)
    turned = spectra.without(logs + 2j * np.pi * (logs.imag < 0), *held)
    angle = np.where(np.abs(turned.imag - np.pi) < 1e-13, np.pi, turned.imag)
    return turned.real + 1j * (angle - 2 * np.pi * (angle > np.pi))


def _coefficients(curve: Periodic, rows: Rows, angles: np.ndarray) -> np.ndarray:
    found = np.full(len(rows), np.nan)
    size = max(len(rows), 1) if curve.expands_together else 1
    for part in (slice(low, low + size) for low in range(0, len(rows), size)):
        # A matrix is singular exactly at a resonance.
        with np.errstate(all="ignore"), suppress(RuntimeError, np.linalg.LinAlgError):
            local, angle = curve.periodic_expansion(rows[part]), angles[part].squeeze()[()]
            flips = angles[0] == np.pi and curve.kind != "NS"
            found[part] = flip_coefficient(local) if flips else torus_coefficient(local, angle)
    return found


def oscillatory(curve: Periodic, row: Rows, angle: float) -> Special:
    """The `PD` or `NS` point at which a multiplier with this angle is on the unit circle."""
    flips, several = angle == np.pi, (row.signs == 0).sum() > 1 + (angle != np.pi)
    value = np.nan if several else float(_coefficients(curve, row, np.array([angle]))[0])
    found = {"lyapunov_coefficient": value} | ({} if flips else {"angle": angle})
    return Special("PD" if flips else "NS", criticality(value), found)


def curve_tests(curve: Periodic, rows: Rows) -> np.ndarray:
    """Along a `PD` or `NS` curve: its coefficient, and the angle's distances from R3 and R4."""
    angles = curve.critical_exponents(rows)[0].imag
    offsets = (angles[:, None] - _STRONG_ANGLES)[:, : 2 * (curve.kind == "NS")]
    offsets[np.abs(offsets) < 1e-12] = 0.0
    # The coefficient has a pole at a strong resonance, and where another multiplier is 1.
    pole = ((rows.signs == 0) & (np.abs(np.sin(rows.spectrum.imag)) < _REAL)).any(axis=1)
    pole |= (rows.spectrum[:, 0].real > HUGE) | (offsets[:, :1] == 0).any(axis=1)
    pole |= (curve.kind == "NS") & (np.sin(angles) < _REAL)
    values = np.full(len(rows), np.nan)
    values[~pole] = _coefficients(curve, rows[~pole], angles[~pole])
    return np.column_stack([values, offsets])


def codimension_two(curve: Periodic, row: Rows, cause: Cause, column: int) -> Special:
    """What a point of a curve is, at which a test of `curve_tests` or an exponent vanishes."""
    if cause is Cause.TEST:
        return special(("CH", "R3", "R4")[column] if curve.kind == "NS" else "GPD")
    if cause is not Cause.CROSSING or curve.kind not in _SECOND:
        return Special()
    angle = abs(row.spectrum[0, column].imag)
    if _REAL < angle < np.pi - _REAL:
        return special(_SECOND[curve.kind][2], angle=angle)
    code = _SECOND[curve.kind][int(angle > 1)]
    # Symmetry makes double multipliers with two modes, which are no resonance.
    if code in ("R1", "R2") and is_semisimple(curve.periodic_expansion(row), 1 - 2 * (angle > 1)):
        return Special()
    return special(code)


def find_cusps(branch: Branch) -> None:
    """Where a curve of folds stands still in the plane, and goes back the way it came."""
    curve, rows = branch.curve, branch.rows
    widths = np.ptp(curve.space.span, axis=0)
    slopes = rows.tangent[:, :2] / widths
    speeds = np.linalg.norm(slopes, axis=1)
    at = np.flatnonzero(((slopes[1:] * slopes[:-1]).sum(axis=1) < 0) & rows.joined)
    at = at[np.maximum(speeds[at], speeds[at + 1]) > curve.flat / _STILL]
    if not at.size:
        return
    way = slopes[at] - slopes[at + 1]

    def along(found: Rows, k: np.ndarray) -> np.ndarray:
        return (found.tangent[:, :2] / widths * way[k]).sum(axis=1)

    every = np.arange(at.size)
    located = locate(curve, rows, at, along, (along(rows[at], every), along(rows[at + 1], every)))
    left = np.linalg.norm(located.rows.tangent[:, :2] / widths, axis=1)
    cusps = located.genuine & (left < _STILL * np.maximum(speeds[at], speeds[at + 1]))
    if cusps.any():
        specials = [Special("CPC", _DETAILS["CPC"], error=each) for each in located.error[cusps]]
        branch.add(at[cusps], curve.measure(located.rows[cusps]), specials)
