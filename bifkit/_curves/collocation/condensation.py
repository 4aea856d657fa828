"""Newton's method for collocation, as a kernel that serves every model of one size.

Each interval's inner nodes are eliminated in `intervals`. What is left is solved by one sweep of
Gaussian elimination over the mesh points, with row pivoting, so its cost is linear in their number.
A chain of equations relates the first mesh point to the current one. It is kept orthonormal, or it
would lose rank along a very unstable orbit.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from bifkit._curves.collocation import moving_mesh
from bifkit._curves.collocation.intervals import Intervals, row_size
from bifkit._curves.collocation.mesh import accumulate
from bifkit._curves.collocation.system import DIVERGENCE, ERRORS, STRAIN, Constants, OrbitSystem
from bifkit._engine.method import Links, Method
from bifkit._native import linear, xp
from bifkit._native.arrays import Array, call, empty, workspace
from bifkit._native.control import loop
from bifkit._native.lanes import LANES
from bifkit._native.listing import fusing
from bifkit._native.routine import Routine
from bifkit._native.scalars import Real, Truth, Whole, in_lane
from bifkit._native.tracing import inline, store

# Pivots prefer the chain, or back substitution would run against the stable modes.
SHY = 2.0**-8


class OrbitMethod(Method):
    """The norm of orbits. Intervals of zero width come last, and are skipped."""

    system: OrbitSystem
    adaptive = True

    @cached_property
    def _name(self) -> str:
        system, field = self.system, self.system.field
        sizes = field.size, field.forced, system.free, system.degree
        return f"{type(self).__name__}({type(system).__name__}{sizes})"

    def payload_size(self, size: int) -> int:
        return ERRORS + (size - self.system.scalar_count) // self.system.interval_size

    def norm_routines(self, data: Any, constants: int) -> list[Routine]:
        return []

    def _known(self, links: Links, constants: Array) -> Constants:
        d, first = self.system.width, links.free.shape[1] - 2
        ends = 0, d, 2 * d, 2 * d + self.system.extra_constants
        parts = [constants.part(first + a, b - a) for a, b in zip(ends, ends[1:], strict=False)]
        return Constants._make([constants[:first], *parts, constants[first + ends[-1] :]])

    def _inline(self, function: Callable[..., Any], known: Constants, *arguments: Any) -> Any:
        """`function(*arguments, known)`, which reads neither the parameters nor the widths."""

        def apply(scale: Any, precision: Any, extras: Any, *own: Any) -> Any:
            return function(*own, Constants(jnp.zeros(0), scale, precision, extras, None))

        return inline(apply, *known[1:4], *arguments)

    def _blocks(self, vector: Array, known: Constants) -> Array:
        return vector.part(self.system.scalar_count, known.widths.size, self.system.interval_size)

    def weights(self, links: Links, x: Array, constants: Array, result: Array) -> None:
        system, known = self.system, self._known(links, constants)
        ranges = links.free[: system.free, links.free.shape[1] - 1]
        store(result[: system.scalar_count], *self._inline(system.scalar_weights, known, ranges))
        share, blocks = 1 / xp.sqrt((known.widths > 0).count()), self._blocks(result, known)
        first = blocks[0]
        for k in loop(system.degree + 1):
            first.part(k * system.width, system.width)[:] = (
                share / np.sqrt(system.degree + 1.0) / known.scale
            )
        if system.stretches:
            first[system.interval_size - 1] = moving_mesh.WIDTH_WEIGHT * share
        for j in loop(1, known.widths.size):
            blocks[j] = xp.where(known.widths[j] > 0, first, 0.0)

    def drifts(self, links: Links, constants: Array) -> Truth:
        return bool(self.system.stretches) and self._known(links, constants).extras[1] > 0


class _Layout(NamedTuple):
    """An interval's columns: [first node, its pull, stretch], which are eliminated; [last node,
    its pull]; the same of the orbit's first point; the scalars; and -F. A fixed mesh has no pulls
    or stretch. The rows are the interval's equations, and then the chain."""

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
        """The rows of the chain. After the mesh point's come the anchors, and the border."""
        return self.joint + self.anchors + 1

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner + self.links, self.inner + self.rest


class Condensation(OrbitMethod):
    @property
    def _layout(self) -> _Layout:
        own = self.system
        return _Layout(own.width, own.stretches, own.scalar_count, own.anchor_count)

    def newton_routines(self, data: Any, constants: int) -> list[Routine]:
        system = self.system
        d, count = system.width, system.scalar_count
        head = (len(system.field.parameters) + 2 * d + system.extra_constants,)
        joint, links = self._layout.joint, self._layout.links
        point = [(d,), (), (count,), head]
        ends = [(d,), (d,), (count,), (links, 2 * joint + count + 1), head]
        return [
            self.routine(system.linearised, data, point, [(d,), (d, d + count)], LANES, 2),
            self.routine(system.closed, data, ends, [(2 * joint + count, 2), ()]),
        ]

    def newton(
        self, links: Links, x: Array, guess: Array, border: Array, constants: Array, *results: Array
    ) -> None:
        system, layout, known = self.system, self._layout, self._known(links, constants)
        count, payload, mobile = (
            (known.widths > 0).count(),
            results[2],
            self.drifts(links, constants),
        )
        d, m, groups = layout.d, system.degree, (count + LANES - 1) // LANES
        blocks, matrix = self._blocks(x, known), linear.tableau(*layout.shape)
        for result in results:
            result[:] = 0.0

        def linearise(y: Array, place: Real, *found: Array) -> None:
            call(links.routines[0], y, place, x, constants, links.states, links.free, *found)

        with (
            workspace(2, count + 1) as (widths, edges),
            workspace(1, count, layout.inner, layout.rest) as (pivots,),
            workspace(1, groups, m, d, row_size(system), lanes=LANES) as (responses,),
        ):
            widths[:count] = known.widths
            if system.stretches:
                stretches = blocks[:, system.interval_size - 1]
                moving_mesh.stretch(widths[:count], stretches, widths[:count])
            accumulate(widths[:count], edges)
            widths[count], chain = widths[0], self._first_chain(x, guess, border, known, count)
            for group in loop(groups):
                first, vectors = group * LANES, (x, guess, border)
                own, place = self._group(vectors, known, widths[:count], edges, first)
                own.evaluate(linearise, place)
                own.respond(responses[group])
                rows, divergence = own.conditions(responses[group], mobile), own.divergence()
                errors = self._inline(system.errors, known, own.defects, own.stiffness())[0].item()
                for lane in loop(xp.minimum(LANES, count - first)):
                    j, error = first + lane, in_lane(errors, lane)
                    payload[ERRORS + j], payload[STRAIN] = error, xp.maximum(payload[STRAIN], error)
                    payload[DIVERGENCE] = payload[DIVERGENCE] + in_lane(divergence, lane)
                    last, ratio = responses[group, m - 1].lane(lane), widths[j] / widths[j + 1]
                    self._enter(matrix, chain, last, rows.lane(lane), ratio)
                    self._carry(matrix, chain, pivots[j])
            solved, strain = empty(layout.rest - 1, 2), empty(1)
            ends = blocks[0], blocks[count - 1].part(m * d, d), x, chain, constants
            call(links.routines[1], *ends, links.states, links.free, solved, strain)
            payload[STRAIN] = xp.maximum(payload[STRAIN], strain[0])
            for side in loop(2):
                result = results[0].either(side > 0, results[1])
                self._expand(pivots, responses, solved[:, side], side - 1, known, result)
                self._hold_zeros(links, x, known, result)

    def _group(
        self, vectors: Sequence[Array], known: Constants, widths: Array, edges: Array, first: Whole
    ) -> tuple[Intervals, Real]:
        """The intervals from `first` on, and where they begin. Spare lanes repeat the last."""
        blocks = empty(len(vectors), self.system.interval_size, lanes=LANES)
        spans = empty(2, lanes=LANES)
        for lane in loop(LANES):
            j = xp.minimum(first + lane, widths.size - 1)
            spans.lane(lane)[:] = [edges[j], widths[j]]
            for k in loop(blocks.shape[1]):
                blocks.lane(lane)[:, k] = [self._blocks(each, known)[j, k] for each in vectors]
        return Intervals(self.system, known.scale, blocks, spans[1]), spans[0]

    def _first_chain(
        self, x: Array, guess: Array, border: Array, known: Constants, intervals: Whole
    ) -> Array:
        layout = self._layout
        joint, count, chain = layout.joint, layout.scalars, empty(layout.links, layout.rest)
        chain[:] = 0.0
        for k in loop(joint):
            chain[k, k], chain[k, joint + k] = 1.0, -1.0
        scalars = x[:count], guess[:count], intervals * 1.0
        (held,) = self._inline(self.system.anchored_scalars, known, *scalars)
        store(chain[joint : layout.links - 1, 2 * joint :], held)
        right = chain[joint : layout.links - 1, layout.rest - 1]
        right[:] = -right
        chain[layout.links - 1, 2 * joint : layout.rest - 1] = border
        return chain

    def _enter(
        self,
        matrix: Array,
        chain: Array,
        last: Float[Array, "d z"],
        conditions: Float[Array, "condition z"],
        ratio: Real,
    ) -> None:
        """The chain, and an interval's equations for its `last` node and its `conditions`."""
        layout = self._layout
        d, joint, inner, pulls = layout.d, layout.joint, layout.inner, 2 * layout.stretches

        def add(row: Array, terms: Array, factor: Real) -> None:
            places = (0, 0, d), (joint, d, layout.stretches)
            for column, first, size in (*places, (inner + 2 * joint, joint, layout.scalars + 1)):
                row.part(column, size)[:] = row.part(column, size) + factor * terms[first:]

        linear.clear(matrix)
        matrix[inner:, :joint] = chain[:, :joint]
        matrix[inner:, inner + joint : inner + layout.rest] = chain[:, joint:]
        for a in loop(d):
            add(matrix[a], last[a], SHY)
            matrix[a, inner + a] = -SHY
        for r in loop(conditions.shape[0]):
            add(matrix[d + r + joint * (r >= pulls)], conditions[r], xp.where(r < pulls, SHY, 1.0))
        if pulls:
            matrix[d, d], matrix[d + 1, inner + d] = SHY, -SHY * ratio

    def _carry(self, matrix: Array, chain: Array, pivots: Array) -> None:
        """Move the chain on to the interval's last node."""
        layout = self._layout
        inner, rest = layout.inner, slice(layout.inner, layout.inner + layout.rest)
        linear.eliminate(matrix, inner, inner + layout.joint)
        pivots[:], chain[:] = matrix[:inner, rest], matrix[inner:, rest]
        linear.orthonormalise(chain, layout.joint, 2 * layout.joint)

    def _expand(
        self,
        pivots: Array,
        responses: Array,
        solved: Array,
        last: Real,
        known: Constants,
        result: Array,
    ) -> None:
        """Back substitution. `last` is -1 for the step, and 0 for the tangent."""
        layout, m, blocks = self._layout, self.system.degree, self._blocks(result, known)
        d, joint, outer, found = layout.d, layout.joint, empty(layout.rest), empty(layout.inner)
        z, inner = empty(responses.shape[3], lanes=LANES), empty(m - 1, d, lanes=LANES)
        outer[: layout.rest - 1], outer[layout.rest - 1] = solved, last
        result[: layout.scalars], z[:joint], z[joint:] = (
            solved[2 * joint :],
            0.0,
            outer[2 * joint :],
        )
        for back in loop(responses.shape[0]):
            group = responses.shape[0] - 1 - back
            used = xp.minimum(LANES, pivots.shape[0] - group * LANES)
            for turn in loop(used):
                lane = used - 1 - turn
                block, own = blocks[group * LANES + lane], z.lane(lane)
                for i in loop(layout.inner):
                    found[i] = -linear.dot(pivots[group * LANES + lane, i], outer)
                block[:d], block.part(m * d, d)[:] = found * known.scale, outer * known.scale
                own[:d], outer[:joint] = found, found
                if layout.stretches:
                    own[d] = block[self.system.interval_size - 1] = found[layout.inner - 1]
            with fusing():
                for k in loop(m - 1):
                    for a in loop(d):
                        inner[k, a] = (responses[group, k, a] * z).sum() * known.scale[a]
            for lane in loop(used):
                blocks[group * LANES + lane].part(d, inner.size)[:] = inner.flat.lane(lane)

    def _hold_zeros(self, links: Links, x: Array, known: Constants, result: Array) -> None:
        """Rounding must not move a state that is on its invariant zero."""
        shape = self.system.degree + 1, self.system.width
        for a in loop(self.system.field.size):
            for j in loop(known.widths.size * (links.states[3, a] != 0)):
                nodes, own = (self._blocks(each, known)[j].part(0, *shape) for each in (x, result))
                own[:, a] = xp.where(nodes[:, a] == 0, 0.0, own[:, a])
