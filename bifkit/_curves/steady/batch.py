"""Many branches of a small flow's equilibria, which keep eigenvalues in place of Jacobians."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Complex, Float, Int, Int8, Int32

from bifkit import _runtime
from bifkit._curves.steady.equilibrium import Equilibria
from bifkit._curves.steady.steady import INSIDE, ON_KINK
from bifkit._dynamics import clear_roots, stability
from bifkit._dynamics.derivatives import linear_at
from bifkit._dynamics.free_parameters import put_free
from bifkit._dynamics.state_space import StateSpace
from bifkit._engine.curve import Branch, signs_above
from bifkit._engine.rows import IN_CACHE, Rows
from bifkit._engine.sifting import PlainRows, Runs, sifted, source
from bifkit._engine.trail import NO_JOB, Half, Trail
from bifkit._integrate.coordinates import inward
from bifkit._native.arrays import Array
from bifkit._native.control import loop
from bifkit._native.kernel import native
from bifkit._native.routine import ANY_MODEL

_WRITTEN = "states", "parameters", "eigenvalues_real", "eigenvalues_imag", "unstable", "stability"


@native("state", "parameter", "root", "free", scans=True)
def _write(
    runs: Int[Array, "6 run"],
    xs: Int[Array, " trail"],
    spectra: Int[Array, " trail"],
    constants: Float[Array, "start parameter"],
    numbers: Int[Array, " free"],
    ranges: Float[Array, "5 free"],
    states: Float[Array, "row state"],
    p: Float[Array, "row parameter"],
    real: Float[Array, "row root"],
    imaginary: Float[Array, "row root"],
    unstable: Int32[Array, " row"],
    words: Int8[Array, " row"],
) -> None:
    """A row of `states` begins with the working coordinates."""
    n = real.shape[1]
    for number in loop(runs.shape[1]):
        run = Runs(*runs[:, number])
        for k in loop(run.count):
            row, x, roots = run.first + k, source(xs, run, k, 1 + n), source(spectra, run, k, n, 2)
            states[row, :n], p[row] = x[1:], constants[run.start]
            put_free(p[row], x, numbers, ranges)
            real[row], imaginary[row], signs = roots.real, roots.imag, 2 * (roots.real > 0) - 1
            unstable[row], words[row] = (signs > 0).count(), stability.kinds(roots, signs, 1)


class ManyEquilibria(Equilibria):
    """The eigenvalues are found where the steps were taken, by `clear_roots` if they are clear.

    The branches are `sifted`, so the `marks` that they will get must be known beforehand."""

    def __init__(self, space: StateSpace, marks: Sequence[float]) -> None:
        super().__init__(space, batch=True)
        self._marks = np.sort(inward(np.array(marks, float)[:, None], space.log_free)[:, 0])

    @staticmethod
    def suits(space: StateSpace) -> bool:
        field = space.field
        return not (field.discrete or field.delay_count) and field.size <= clear_roots.MOST_STATES

    def _roots(self, payload: Any, wanted: Any) -> Complex[np.ndarray, "row n"]:
        n = self.space.size
        if isinstance(payload, np.ndarray):
            return clear_roots.on_host(payload.reshape(-1, n, n), wanted)

        def found(payload: Any, wanted: Any) -> Any:
            return clear_roots.on_device(payload.reshape(*wanted.shape, n, n), wanted)

        kernel = _runtime.kernel(ANY_MODEL, ("clear roots", n), lambda: found, True)
        return np.asarray(kernel(payload, wanted)[0]).view(complex)[..., 0]

    def digested(self, trail: Trail) -> Trail:
        roots = self._roots(trail.payload, np.asarray(trail.job) != NO_JOB)
        return trail._replace(payload=roots.view(float))

    def _sides(self, trail: Trail, constants: np.ndarray) -> Int[np.ndarray, "row side"]:
        """Of the marks, the kinks, and the walls of the states that conserved totals give."""
        space, x, v = self.space, trail.x, trail.x[:, 1:]
        sides: list[np.ndarray] = [np.zeros((len(x), 0), np.int64)]
        if self._marks.size:
            sides.append(self._marks.searchsorted(x[:, :1]))
        if space.field.switch_count or len(space.laws):
            p = space.parameters(constants[trail.job], x[:, :1])
            sides.append(np.any(space.margins(v, p) < INSIDE, axis=1)[:, None])
            sides += [*self.kink_sides(v, p, ON_KINK)] if space.field.switch_count else []
        return np.hstack(sides)

    def joined(self, starts: Rows, forward: Half, backward: Half) -> Branch:
        starts = replace(starts, payload=self._roots(starts.payload, starts.solved).view(float))
        flat = 2 * self.flat * self.units[0]
        rows, plain = sifted(starts, (forward, backward), flat, self._sides)
        rows.spectrum = rows.payload.view(complex)
        rows.drop("payload")
        self.classify(rows, np.zeros((len(rows), 1)))
        unclear = np.flatnonzero(np.isnan(rows.spectrum.real[:, 0]))
        for at in (unclear[low : low + IN_CACHE] for low in range(0, len(unclear), IN_CACHE)):
            linear = linear_at(self.space, self.state(part := rows[at]), self.parameters(part))
            rows.spectrum[at], noise = self.space.dynamics.exponents(linear)
            rows.signs[at] = signs_above(rows.spectrum[at], noise)
        return Branch(self, rows, [], many=True, plain=plain)

    def write(self, plain: PlainRows, runs: Runs, table: Mapping[str, np.ndarray]) -> None:
        """Put these runs of plain rows into the dataset's columns. Its other rows are spoilt."""
        space, ids = self.space, ([*map(id, each)] for each in (plain.x, plain.spectra))
        _write(np.array(runs), *ids, plain.constants, *space.placing, *map(table.get, _WRITTEN))
        states, p = table["states"], table["parameters"]
        converts = space.log.any() or space.periods.any() or len(space.laws)
        for part in (slice(low, low + IN_CACHE) for low in range(0, len(p), IN_CACHE)):
            if converts:
                with np.errstate(all="ignore"):
                    states[part] = self.shown_states(states[part, : space.size], p[part])
            table["states_min"][part] = table["states_max"][part] = states[part]
