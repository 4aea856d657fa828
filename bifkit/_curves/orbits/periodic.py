"""What cycles and the curves of their bifurcations share: multipliers, and where they collapse."""

from functools import partial
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from bifkit._curves import multipliers
from bifkit._curves.collocation import floquet, measures, mesh, variational
from bifkit._curves.collocation.system import DIVERGENCE
from bifkit._curves.orbits.march import Ending, cut_at_zero
from bifkit._curves.orbits.orbit import Orbits
from bifkit._dynamics import spectra
from bifkit._dynamics.derivatives import roots_at
from bifkit._engine.rows import Rows, widened
from bifkit._engine.specials import Special
from bifkit._integrate.path import extremes
from bifkit._native import xp
from bifkit._native.arrays import Array, empty
from bifkit._native.kernel import rowwise
from bifkit._remarks import End

_VANISHED = 0.1  # of the harmonics beside it: what may be left of them at a collapse
_CHORD_MISS = 3 * _VANISHED  # the same for the chord of that step, which cuts its bend
_UNBOUNDED, _EXTINCT = 30.0, 1e-13  # of the box: how far outside, and how small
_REMEMBERED = 8  # rows
_NO_MULTIPLIER = -700 + 0j  # a rotation of one angle alone attracts all there is


@rowwise("n")
def _strays(
    points: Float[Array, "point n"], log: Bool[Array, " n"], base: Float[Array, "5 n"]
) -> Bool[Any, "2"]:
    """Whether an orbit is far outside the box, and whether a population has all but vanished."""
    extremes(points, out=(ends := empty(2, log.size)))
    (bottom, top), (_, low, high, _, period) = (xp.where(log, xp.exp(x), x) for x in ends), base
    outside = xp.maximum(top - high, low - bottom) > _UNBOUNDED * (high - low)
    return [(outside & (period == 0)).any(), (log & (top < _EXTINCT * high)).any()]


class Periodic(Orbits):
    expands_together = False
    _latest: tuple[bytes, np.ndarray, np.ndarray] | None = None

    def critical_exponents(self, rows: Rows) -> list[np.ndarray]:
        """The logarithms of the multipliers that the system holds on the unit circle."""
        return []

    def periodic_expansion(self, row: Rows) -> variational.CycleExpansion:
        scale = self.layout.scale(row.constants[0])
        return variational.CycleExpansion(self.space, self.shape(row), self.period(row)[0], scale)

    def gauge(self, rates: np.ndarray) -> np.ndarray:
        return multipliers.gauge(rates)

    def resolves(self, rows: Rows, at: np.ndarray) -> np.ndarray:
        return multipliers.resolves(rows, at)

    def amplitude(self, rows: Rows) -> np.ndarray:
        nodes, widths = self.polynomials(rows)
        scale = self.layout.scale(rows.constants)
        return measures.amplitude(nodes, widths, scale)

    def spectrum(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        if self.space.dynamics.dimension == 1:
            return np.full((len(rows), 1), _NO_MULTIPLIER), np.zeros((len(rows), 1))
        if self.space.dynamics.planar and not self.space.field.switch_count:
            values, trivial = rows.payload[:, DIVERGENCE, None] + 0j, np.zeros(len(rows))
        else:
            values, trivial = self._remembered(rows)
        if held := self.critical_exponents(rows):
            values = multipliers.without(values, held)
        noise = 1e-2 * self.tolerance + np.minimum(3 * np.abs(trivial), 0.5)
        lost = np.abs(trivial) > 0.1
        if np.count_nonzero(lost):
            lost[lost] = self.kinks(rows[lost])[0]
        lost |= np.isnan(trivial)
        return values, np.where(lost, np.inf, noise)[:, None]

    def _remembered(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """Locating a point, measuring it and naming it each ask for the same multipliers."""
        key = len(rows) <= _REMEMBERED and rows.x.tobytes() + rows.constants.tobytes()
        if not key:
            return self.multipliers(rows)
        if (latest := self._latest) is None or latest[0] != key:
            latest = self._latest = key, *self.multipliers(rows)
        return latest[1].copy(), latest[2].copy()

    def multipliers(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        """The logarithms of the nontrivial ones, and of the trivial one, which shows the error."""
        space, period, p = self.space, self.period(rows), self.parameters(rows)
        scale = self.layout.scale(rows.constants)
        nodes, widths = self.polynomials(rows)
        resting = measures.amplitude(nodes, widths, scale) < (0 if space.field.forced else 1e-7)
        if not (space.field.delay_count or np.count_nonzero(resting)):
            return floquet.log_multipliers(space, nodes, widths, period, p, scale)
        parts, trivial = {}, np.zeros(len(rows))
        for k in np.flatnonzero(resting).tolist():
            exponents = roots_at(space, nodes[k, :1, 0], p[k])[0] * period[k]
            exponents = spectra.without(exponents[None], 2j * np.pi)[0]
            parts[k] = exponents.real + 1j * np.round(np.angle(np.exp(1j * exponents.imag)), 6)
        if space.field.delay_count:
            for k in np.flatnonzero(~resting).tolist():
                found = variational.delay_multipliers(
                    space, self.shape(rows, k), period[k], scale[k]
                )
                parts[k], trivial[k] = (
                    (found, 0 * found[0].real) if space.field.forced else _without_trivial(found)
                )
        elif (moving := np.flatnonzero(~resting)).size:
            arguments = (each[moving] for each in (nodes, widths, period, p, scale))
            found, trivial[moving] = floquet.log_multipliers(space, *arguments)
            parts |= dict(zip(moving.tolist(), found, strict=True))
        width = max(1, *map(len, parts.values()))
        values = np.vstack([widened(parts[k][None], width, np.nan) for k in range(len(rows))])
        return spectra.in_order(values), trivial

    def table(self, rows: Rows) -> dict[str, Any]:
        trivial = [] if self.space.field.forced else [np.zeros(len(rows))]
        own = [rows.spectrum] * (self.space.dynamics.dimension > 1)
        values = spectra.in_order(np.column_stack([*own, *self.critical_exponents(rows), *trivial]))
        table = super().table(rows)
        values = values[:, : max(1, int(np.isfinite(values).sum(axis=1).max()))]
        return table | {"multipliers": values, "frequency": 2 * np.pi / table["period"]}

    def _deviations(self, rows: Rows) -> Float[np.ndarray, "2 row k"]:
        """The first harmonics: all, which vanish at a Hopf point, and the odd ones, which vanish
        where a cycle is another one run through twice."""
        scale = self.layout.scale(rows.constants)
        nodes, widths = self.polynomials(rows)
        if (
            self.space.model.angles
            and (gain := self.winding(rows[:1])[0] * self.space.periods).any()
        ):
            nodes = nodes - gain * mesh.node_places(widths, self.degree)[..., None]
        waves = measures.harmonics(nodes, widths, scale).view(float)
        return waves.reshape(len(rows), 2, -1).transpose(1, 0, 2)

    def _overlap(self, halved: int, deviation: np.ndarray, rows: Rows) -> np.ndarray:
        return self._deviations(rows)[halved] @ deviation

    def _may_collapse(self, rows: Rows) -> np.ndarray:
        """Whether these cycles can shrink to a Hopf point, and to a cycle of half their period."""
        winding, forced = self.winding(rows[:1]), self.space.field.forced
        even = not (winding % 2).any() and not (forced and self.shape(rows).multiple % 2)
        return np.array([not (forced or winding.any()), even])

    def clearance(self, rows: Rows) -> Float[np.ndarray, "2 row"]:
        """How far each cycle is from those two collapses."""
        sizes = np.linalg.norm(self._deviations(rows), axis=2)
        return np.where(self._may_collapse(rows)[:, None], sizes, np.inf)

    def collapses(self, pieces: list[Rows]) -> Ending | None:
        """The end at which a branch would turn back on itself, or leave the space it is in."""
        return self._shrinks(pieces) or self._leaves(pieces[-1])

    def _shrinks(self, pieces: list[Rows]) -> Ending | None:
        rows, deviations = pieces[-1], self._deviations(pieces[-1])
        flips = np.vecdot(deviations[:, 1:], deviations[:, :-1]) < 0
        for halved in sorted(set(flips.nonzero()[0].tolist())):
            if not self._may_collapse(rows)[halved]:
                continue
            sizes = np.linalg.norm(deviations[halved], axis=1)
            for at in np.flatnonzero(flips[halved] & (sizes[1:] < 2 * np.diff(rows.arc))).tolist():
                ends = deviations[halved, at : at + 2]
                if _from_origin(*ends) > _CHORD_MISS * sizes[at : at + 2].max():
                    continue
                cut = [rows]
                cut_at_zero(
                    self, cut, at, partial(self._overlap, halved, deviations[halved, at]), True
                )
                left = np.linalg.norm(self._deviations(cut[0][-1])[halved]) * (len(cut[0]) > at + 1)
                # A long step can also turn the harmonics round, by shifting the phase.
                if left <= _VANISHED * sizes[at : at + 2].max():
                    pieces[-1] = cut[0]
                    return Ending(End.DOUBLING if halved else End.HOPF, Special())
        return None

    def _leaves(self, rows: Rows) -> Ending | None:
        nodes = self.layout.nodes(rows.x[-1])[: self.intervals(rows.constants[-1])]
        nodes = nodes[..., : self.space.size].reshape(-1, self.space.size)
        unbounded, vanishing = _strays(nodes, self._own_log, self.base.setting.states)
        if unbounded:
            return Ending(End.UNBOUNDED)
        if vanishing and nodes.min() < self.polynomials(rows[:1])[0].min():
            return Ending(End.FACE, Special())
        return None


def _from_origin(first: Float[np.ndarray, " k"], last: Float[np.ndarray, " k"]) -> float:
    """The distance from zero of the line through two points."""
    chord = last - first
    return float(np.linalg.norm(first - (first @ chord) / (chord @ chord) * chord))


def _without_trivial(values: np.ndarray) -> tuple[np.ndarray, float]:
    """At a fold the multiplier 1 is double. Errors then split it, but keep the product."""
    if np.isnan(values).all():
        return values, np.nan
    order = np.argsort(np.abs(values))
    rest, trivial = values[order[1:]], values[order[0]]
    if abs(trivial) > 3:  # lost beside a huge multiplier
        return values, abs(trivial)
    if (
        rest.size
        and (abs(rest[0]) < 0.05 or trivial.imag != 0)
        and abs((rest[0] + trivial).imag) < 1e-12
    ):
        rest[0], trivial = (rest[0] + trivial).real, min(abs(trivial * rest[0]), abs(trivial))
    return rest, abs(trivial)
