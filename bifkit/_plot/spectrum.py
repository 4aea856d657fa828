"""Eigenvalues, characteristic roots and Floquet multipliers in the complex plane."""

import numpy as np
import xarray as xr

from bifkit._errors import BifkitError
from bifkit._plot import style
from bifkit._plot.sheet import Sheet

_NEUTRAL = 1e-7
_MOST_TOLD_APART = 8
_FAR = 4.0


def _spectra(result: xr.Dataset, name: str) -> np.ndarray:
    if f"{name}_real" not in result:
        return np.full((result.sizes["point"], 0), np.nan, complex)
    spectra = result[f"{name}_real"].values.astype(complex)
    spectra.imag = result[f"{name}_imag"].values
    return spectra


def _plane(values: np.ndarray) -> np.ndarray:
    return np.column_stack([values.real, values.imag])


def _by_stability(sheet: Sheet, values: np.ndarray, growth: np.ndarray, neutral: str) -> None:
    size = 6 if len(values) < 100 else 2.5
    for name, chosen, look in (
        ("stable", growth < -_NEUTRAL, style.marker("o", style.BLUE, size, "white")),
        (neutral, np.abs(growth) <= _NEUTRAL, style.marker("s", "white", size)),
        ("unstable", growth > _NEUTRAL, style.marker("^", style.VERMILION, size + 1, "white")),
    ):
        look |= {"markeredgewidth": 0.7 if size > 3 or name == neutral else 0}
        sheet.markers(_plane(values[chosen]), name, look)


def _draw_multipliers(sheet: Sheet, values: np.ndarray) -> None:
    """Those that would dwarf the unit circle are pulled in along their ray, and labelled."""
    values = values[~np.isnan(values)]
    modulus, ray = np.abs(values), np.exp(1j * np.angle(values))
    far = modulus > _FAR
    circle = _plane(np.exp(2j * np.pi * np.linspace(0, 1, 181)))
    sheet.lines([circle], "unit circle", style.line(style.GREY, "-", 0.8))
    _by_stability(sheet, values[~far], (modulus[~far] - 1) / 100, "on the circle")
    beyond = _plane(_FAR * ray[far])
    sheet.markers(beyond, "unstable, off the scale", style.marker("X", style.VERMILION, 7))
    if sheet.wants_labels and len(beyond) <= _MOST_TOLD_APART:
        for at, size in zip(beyond, modulus[far], strict=True):
            sheet.label(f"|μ| = {size:.3g}", at)
    sheet.ax.set_aspect("equal", adjustable="datalim")
    sheet.name_axes("Re μ", "Im μ")


def _draw_roots(sheet: Sheet, result: xr.Dataset, spectra: np.ndarray) -> None:
    sheet.ax.axvline(0, color=style.GREY, linewidth=0.8, zorder=1)
    if 1 < len(spectra) <= _MOST_TOLD_APART:
        for k, values in enumerate(spectra):
            state = ", ".join(f"{value:.3g}" for value in result["states"].values[k, :4])
            more = ", …" if result.sizes["state"] > 4 else ""
            look = style.marker("osD^vphX"[k], "none", 6, style.SERIES[k]) | {"markeredgewidth": 1}
            name = f"{k}: {result['stability'].values[k]} at ({state}{more})"
            sheet.markers(_plane(values), name, look)
    else:
        values = spectra[np.isfinite(spectra)]
        rounding = 1e-5 * np.abs(values).max(initial=1e-300)
        growth = values.real / np.maximum(np.abs(values), rounding)
        _by_stability(sheet, values, growth, "on the axis")
    # Real parts that are rounding errors must not fill the width.
    reach = 0.05 * np.nanmax(np.abs(spectra))
    sheet.ax.update_datalim([(-reach, -reach), (reach, reach)])
    sheet.ax.locator_params(axis="x", nbins=6 if sheet.owns_figure else 4)
    sheet.name_axes("Re λ", "Im λ")


def draw_spectrum(sheet: Sheet, result: xr.Dataset) -> None:
    """The roots of every point, or the multipliers if all the points are cycles."""
    if "point" not in result.dims:
        result = result.drop_dims("time", errors="ignore").expand_dims("point")
    roots, multipliers = _spectra(result, "eigenvalues"), _spectra(result, "multipliers")
    has_multipliers = (~np.isnan(multipliers)).any(axis=1)
    if has_multipliers.size and has_multipliers.all():
        _draw_multipliers(sheet, multipliers)
    elif np.isfinite(roots).any():
        _draw_roots(sheet, result.isel(point=~has_multipliers), roots[~has_multipliers])
    else:
        raise BifkitError("this result holds no eigenvalues or multipliers to plot")
    sheet.ax.margins(0.1)
