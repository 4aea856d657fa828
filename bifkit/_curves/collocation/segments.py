"""The equations that join the mesh points, solved by structured orthogonal elimination.

The mesh is cut into one segment for each lane. A segment's chain of equations relates its first
mesh point to its last, and takes in one interval after another. Neighbouring chains are then joined
in pairs, until one is left. Reflections need no pivots, so all lanes do the same, and unlike
Gaussian elimination they keep a chain's rank along a very unstable orbit.
"""

from typing import NamedTuple

from jaxtyping import Float

from bifkit._native import lanes, xp
from bifkit._native.arrays import Array, empty
from bifkit._native.control import Variables, loop, while_
from bifkit._native.lanes import LANES
from bifkit._native.listing import fusing
from bifkit._native.scalars import Real, Truth, Whole

LEVELS = LANES.bit_length() - 1  # of joining in pairs


class Layout(NamedTuple):
    """The columns of a step: [the mesh point between, its pull, a stretch], which are eliminated;
    [the last point, its pull]; the same of the first; the scalars; and -F. A fixed mesh has no
    pulls or stretch. The rows are the new equations, and then the chain."""

    d: int
    stretches: int
    scalars: int
    anchors: int

    @property
    def joint(self) -> int:
        return self.d + self.stretches

    @property
    def inner(self) -> int:
        return self.d + 2 * self.stretches

    @property
    def rest(self) -> int:
        return 2 * self.joint + self.scalars + 1

    @property
    def links(self) -> int:
        """The rows of a chain. After the mesh point's come the anchors, and the border."""
        return self.joint + self.anchors + 1


class Segments:
    """`pivots` keep each step's triangular rows, for the way back."""

    def __init__(self, layout: Layout, pivots: Float[Array, "step inner column"]) -> None:
        self.layout, self._pivots = layout, pivots
        self.chains = empty(layout.links, layout.rest, lanes=LANES)
        self._matrix = empty(layout.inner + layout.links, layout.inner + layout.rest, lanes=LANES)
        self.chains.flat[:] = 0.0
        for k in loop(layout.joint):
            self.chains[k, k], self.chains[k, layout.joint + k] = 1.0, -1.0

    def begin_step(self) -> None:
        matrix, joint, inner = self._matrix, self.layout.joint, self.layout.inner
        matrix.flat[:] = 0.0
        matrix[inner:, :joint] = self.chains[:, :joint]
        matrix[inner:, inner + joint :] = self.chains[:, joint:]

    def enter_intervals(
        self, last: Float[Array, "d z"], conditions: Float[Array, "condition z"], ratio: Real
    ) -> None:
        """Their equations for the `last` node and their `conditions`, as `intervals` gives them.
        `ratio` is that of their widths to the next ones'."""
        layout, matrix = self.layout, self._matrix
        d, joint, inner = layout.d, layout.joint, layout.inner
        for r in loop(d + conditions.shape[0]):
            row, terms = matrix[r + joint * (r >= inner)], last[r].either(r >= d, conditions[r - d])
            places = (0, 0, d), (joint, d, layout.stretches)
            for column, first, size in (*places, (inner + 2 * joint, joint, layout.scalars + 1)):
                row.part(column, size)[:] = row.part(column, size) + terms[first:]
        for a in loop(d):
            matrix[a, inner + a] = -1.0
        if layout.stretches:
            matrix[d, d], matrix[d + 1, inner + d] = 1.0, -ratio

    def enter_neighbours(self, stride: Whole) -> None:
        """The chains that lie so many lanes further on. They have no stretch."""
        layout, matrix = self.layout, self._matrix
        joint, inner, others = layout.joint, layout.inner, empty(*self.chains.shape, lanes=LANES)
        for lane in loop(LANES):
            others.flat.lane(lane)[:] = self.chains.flat.lane(xp.minimum(lane + stride, LANES - 1))
        for r in loop(layout.links):
            row, terms = matrix[r + inner * (r >= joint)], others[r]
            row[:joint], row[inner : inner + joint] = row + terms[joint:], terms
            row[inner + 2 * joint :] = row[inner + 2 * joint :] + terms[2 * joint :]
        if layout.stretches:
            matrix[joint, joint] = 1.0

    def end_step(self, step: Whole, active: Truth) -> None:
        """The chains of the `active` lanes move on."""
        matrix, inner = self._matrix, self.layout.inner
        lanes.triangularise(matrix, inner, inner + self.layout.joint)
        self._pivots[step].copy_from(matrix[:inner])
        # In place, this would be a masked store, which is slow on AMD's processors.
        chains = empty(*self.chains.shape, lanes=LANES)
        for r in loop(self.layout.links):
            chains[r] = xp.where(active, matrix[inner + r, inner:], self.chains[r])
        self.chains.copy_from(chains)

    def between(self, step: Whole, outer: Float[Array, " rest"]) -> Float[Array, " inner"]:
        """What a step has eliminated, from the values of its other columns."""
        rows, inner, joint = self._pivots[step], self.layout.inner, self.layout.joint
        found = empty(inner, lanes=LANES)
        with fusing():
            for back in loop(inner):
                row, i = rows[inner - 1 - back], inner - 1 - back
                known = (row[inner:] * outer).sum() + (row[i + 1 : inner] * found[i + 1 :]).sum()
                found[i] = -known * row[i]
        # Both copies of a mesh point must get the very same change: no equation joins them.
        found[:joint] = xp.where(step == 0, outer[joint:], found[:joint])
        return found

    def part(self, outer: Float[Array, " rest"], middle: Array, stride: Whole) -> None:
        """Undo a joining: each pair of segments gets the mesh point between them."""
        joint, pair = self.layout.joint, Variables(lane=0)
        with while_(lambda: pair.lane < LANES):
            own, other = outer.lane(pair.lane), outer.lane(pair.lane + stride)
            other[:joint], other[joint : 2 * joint] = own, middle.lane(pair.lane)
            own[:joint], pair.lane = middle.lane(pair.lane), pair.lane + 2 * stride
