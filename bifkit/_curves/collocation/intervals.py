"""What each interval of a mesh adds to Newton's method, for several intervals at once in lanes.

An interval's unknowns are the changes K of the slopes at its Gauss points, as in a Runge-Kutta
step. Its own equations give them, and so its nodes, as linear functions of

    z = [the change of its first node, of its stretch, of the scalars; -1 for the step].

A tangent has 0 in the last place. Every row here is such a function, in scaled states.
"""

from collections.abc import Callable

from jaxtyping import Float

from bifkit._curves.collocation import moving_mesh
from bifkit._curves.collocation.mesh import basis
from bifkit._curves.collocation.system import OrbitSystem
from bifkit._native import lanes, xp
from bifkit._native.arrays import Array, constant, empty, stored
from bifkit._native.control import Variables, loop
from bifkit._native.lanes import LANES
from bifkit._native.listing import fusing
from bifkit._native.scalars import Real, Truth, spread
from bifkit._native.tracing import inline, store

# (y, place, rate, jacobian), which fills the last two
Linearise = Callable[[Array, Real, Array, Array], None]


def row_size(system: OrbitSystem) -> int:
    return system.width + system.stretches + system.scalar_count + 1


class Intervals:
    """`blocks` are their parts of x, of the guess and of the border, and `h` their widths."""

    def __init__(
        self, system: OrbitSystem, scale: Array, blocks: Float[Array, "3 unknown"], h: Real
    ) -> None:
        self.system, self.scale, self.h, self.local = system, scale, h, basis(system.degree)
        self.d, self.m, self._blocks = system.width, system.degree, blocks
        self.nodes, self.guess, self.border = (x.part(0, self.m + 1, self.d) for x in blocks)
        self.inverse = stored(1 / scale)
        self.rates, self.defects = (empty(self.m + 2, self.d, lanes=LANES) for _ in range(2))
        self.jacobians = empty(self.m + 2, self.d, self.d + system.scalar_count, lanes=LANES)

    def evaluate(self, linearise: Linearise, place: Real) -> None:
        """At the Gauss points, and at both ends for the error."""
        values, slopes = constant(self.local.values), constant(self.local.slopes)
        y = empty(self.m + 2, self.d, lanes=LANES)
        with fusing():
            for g in loop(self.m + 2):
                for a in loop(self.d):
                    sums = ((each[g] * self.nodes[:, a]).sum() for each in (values, slopes))
                    y[g, a], self.defects[g, a] = sums
        for g in loop(self.m + 2):
            share = constant(self.local.points)[g]
            linearise(y[g], place + self.h * share, self.rates[g], self.jacobians[g])
            self.defects[g] = self.defects[g] - self.h * self.rates[g]

    def stiffness(self) -> Float[Array, "2 d"]:
        found = empty(2, self.d, lanes=LANES)
        for a in loop(self.d):
            found[:, a] = self.h * self.jacobians[self.m :, a, a]
        return found

    def divergence(self) -> Real:
        """Their shares of the integral of the Jacobian's trace."""
        weights, total = constant(self.local.gauss_weights), Variables(it=spread(0.0, LANES))
        for a in loop(self.system.field.size):
            total.it += (weights * self.jacobians[: self.m, a, a]).sum()
        return self.h * total.it

    def respond(self, responses: Float[Array, "later_node d z"]) -> None:
        """The changes of the nodes after the first."""
        d, m, size, count = self.d, self.m, self.m * self.d, responses.shape[2]
        matrix, coupling = lanes.systems(size, count), empty(d, lanes=LANES)
        butcher = constant(-self.local.integrals(self.local.points[:m]))
        for g in loop(m):
            for a in loop(d):
                row, own, unit = matrix[g * d + a], self.jacobians[g, a], self.h * self.inverse[a]
                coupling[:] = own[:d] * self.scale * unit
                for b in loop(d):
                    entry = coupling[b]
                    for other in range(m):
                        row[other * d + b] = entry * butcher[g, other]
                    row[size + b] = entry
                row[g * d + a] = row[g * d + a] + 1
                if self.system.stretches:
                    row[size + d] = self.rates[g, a] * unit
                row[size + d + self.system.stretches : size + count - 1] = own[d:] * unit
                row[size + count - 1] = self.defects[g, a] * self.inverse[a]
        slopes = lanes.solve(matrix)
        rises = constant(self.local.integrals(self.local.nodes[1:]))
        with fusing():
            for a in loop(d):
                for c in loop(count):
                    own = [slopes[g * d + a, c] for g in range(m)]
                    for k in range(m):
                        terms = (rise * slope for rise, slope in zip(rises[k], own, strict=True))
                        responses[k, a, c] = sum(terms, (a == c) * 1.0)

    def conditions(
        self, responses: Float[Array, "later_node d z"], mobile: Truth
    ) -> Float[Array, "condition z"]:
        """The two pulls of a mesh that moves, the integral conditions, and the border."""
        system, d, m = self.system, self.d, self.m
        pulls, count = 2 * system.stretches, 2 * system.stretches + system.anchor_count + 1
        rows, by_node = (
            empty(count, row_size(system), lanes=LANES),
            empty(count, m + 1, d, lanes=LANES),
        )
        rows.flat[:] = 0.0
        with fusing():
            if pulls:
                self._pull(rows, by_node, mobile)
                rows[pulls, d], rows[count - 1, d] = self.h * mobile, self._blocks[2, (m + 1) * d]
            self._anchor(rows[pulls:], by_node[pulls:], mobile)
        for k in loop(m + 1):
            by_node[count - 1, k] = self.border[k] * self.scale
        for r in loop(count):
            rows[r, :d] = rows[r, :d] + by_node[r, 0]
            lanes.add_rows(rows[r], by_node[r, 1:].flat, responses.part(0, m * d, rows.shape[1]))
        return rows

    def _pull(self, rows: Array, by_node: Array, mobile: Truth) -> None:
        """On a mesh that does not move, stretch and pull vanish."""
        d, duration = self.d, empty(2, lanes=LANES)
        duration[:] = [-moving_mesh.RIGIDITY, moving_mesh.RIGIDITY]
        for a in loop(d):
            nodes = stored(self.nodes[:, a] * self.inverse[a])
            duration[:] = duration + moving_mesh.pulls(nodes, by_node[:2, :, a])
        by_node[:2].flat[:] = xp.where(mobile, by_node[:2].flat, 0.0)
        for end in range(2):
            rows[end, d] = xp.where(mobile, duration[end], 1.0 - end)
            rows[end, d + 1 + self.system.free] = xp.where(mobile, duration[end], 0.0)

    def _anchor(self, rows: Array, by_node: Array, mobile: Truth) -> None:
        slope, last = empty(self.d, lanes=LANES), rows.shape[1] - 1
        for k in loop(self.m + 1):
            for a in loop(self.d):
                slope[a] = (constant(self.local.node_slopes)[k] * self.guess[:, a]).sum()
            # The widths of a moving mesh keep their sum, in place of the phase condition.
            weight = xp.where(mobile, 0.0, constant(self.local.quadrature)[k])
            for number, values in enumerate(inline(self.system.anchors, self.guess[k], slope)):
                store(own := by_node[number, k], values)
                own[:] = own * (self.inverse * weight)
                moved = (self.nodes[k] - self.guess[k]) * self.inverse
                rows[number, last] = rows[number, last] - (own * moved).sum()
