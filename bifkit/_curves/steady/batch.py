"""Many branches of a small flow's equilibria, which keep eigenvalues in place of Jacobians."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Complex, Int8

from bifkit import _runtime
from bifkit._curves.steady.equilibrium import Equilibria
from bifkit._dynamics import clear_roots
from bifkit._dynamics.derivatives import linear_at
from bifkit._dynamics.state_space import StateSpace
from bifkit._engine.curve import signs_above
from bifkit._engine.rows import IN_CACHE, Rows, roomy
from bifkit._engine.trail import NO_JOB, Half, Trail, joined
from bifkit._native.arrays import Array
from bifkit._native.control import loop
from bifkit._native.kernel import native
from bifkit._native.routine import ANY_MODEL


@native(bulk=True, scans=True)
def _sides(roots: Complex[Array, "row root"], signs: Int8[Array, "row root"]) -> None:
    for row in loop(roots.shape[0]):
        signs[row] = (roots[row].real > 0) - (roots[row].real < 0)


class ManyEquilibria(Equilibria):
    """The eigenvalues are found where the steps were taken, by `clear_roots` if they are clear."""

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

    def joined(self, starts: Rows, forward: Half, backward: Half) -> Rows:
        roots = self._roots(starts.payload, starts.solved)
        rows = joined(replace(starts, payload=roots), forward, backward)
        rows.spectrum, rows.tests = rows.payload, self.tests(rows)
        rows.drop("payload")
        rows.signs = roomy(*rows.spectrum.shape, dtype=np.int8)
        _sides(rows.spectrum, rows.signs)
        unclear = np.flatnonzero(rows.signs[:, 0] == 0)
        for at in (unclear[low : low + IN_CACHE] for low in range(0, len(unclear), IN_CACHE)):
            linear = linear_at(self.space, self.state(part := rows[at]), self.parameters(part))
            rows.spectrum[at], noise = self.space.dynamics.exponents(linear)
            rows.signs[at] = signs_above(rows.spectrum[at], noise)
        return rows
