"""Newton's method for collocation, as a kernel that serves every model of one size.

The linear system is solved by one sweep of Gaussian elimination over the intervals, with row
pivoting, so its cost is linear in their number. A chain of equations relates the first mesh point
to the current one. It is kept orthonormal, or it would lose rank along a very unstable orbit.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from bifkit._curves.collocation import moving_mesh
from bifkit._curves.collocation.mesh import basis
from bifkit._curves.collocation.system import DIVERGENCE, ERRORS, STRAIN, Constants, OrbitSystem
from bifkit._engine.method import Links, Method
from bifkit._native import linear, xp
from bifkit._native.arrays import Array, call, constant, empty, workspace
from bifkit._native.control import Variables, each, loop
from bifkit._native.routine import Routine
from bifkit._native.scalars import Real, Truth, Whole
from bifkit._native.tracing import inline, store

# Pivots prefer the chain, or back substitution would run against the stable modes.
_SHY = 2.0**-8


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
    """An interval's columns: [first node, its pull, inner nodes, stretch], which are eliminated;
    [last node, its pull]; the same of the orbit's first point; the scalars; and -F. A fixed mesh
    has no pulls or stretch. The rows are the interval's equations, and then the chain."""

    d: int
    degree: int
    stretches: int
    scalars: int
    anchors: int

    @property
    def joint(self) -> int:
        return self.d + self.stretches

    @property
    def inner(self) -> int:
        return self.degree * self.d + 2 * self.stretches

    @property
    def rest(self) -> int:
        return 2 * self.joint + self.scalars + 1

    @property
    def links(self) -> int:
        """The rows of the chain. After the mesh point's come the anchors, and the border."""
        return self.joint + self.anchors + 1

    def column(self, node: Whole) -> Whole:
        return node * self.d + self.stretches * (node > 0) + self.stretches * (node == self.degree)


class Condensation(OrbitMethod):
    @property
    def _layout(self) -> _Layout:
        own = self.system
        return _Layout(own.width, own.degree, own.stretches, own.scalar_count, own.anchor_count)

    def newton_routines(self, data: Any, constants: int) -> list[Routine]:
        system = self.system
        d, count = system.width, system.scalar_count
        head = (len(system.field.parameters) + 2 * d + system.extra_constants,)
        joint, links = self._layout.joint, self._layout.links
        ends = [(d,), (d,), (count,), (links, 2 * joint + count + 1), head]
        return [
            self.routine(
                system.linearised, data, [(d,), (), (count,), head], [(d,), (d, d + count)]
            ),
            self.routine(system.closed, data, ends, [(2 * joint + count, 2), ()]),
        ]

    def newton(
        self, links: Links, x: Array, guess: Array, border: Array, constants: Array, *results: Array
    ) -> None:
        system, layout, known = self.system, self._layout, self._known(links, constants)
        intervals, payload = (known.widths > 0).count(), results[2]
        (d, m, *_), inner, rest = layout, layout.inner, layout.rest
        blocks = self._blocks(x, known)
        for result in results:
            result[:] = 0.0
        with (
            workspace(1, intervals) as (widths,),
            workspace(1, intervals, inner, rest) as (pivots,),
        ):
            widths[:] = known.widths
            if system.stretches:
                moving_mesh.stretch(widths, blocks[:, system.interval_size - 1], widths)
            chain = self._first_chain(x, guess, border, known, intervals)
            matrix, now = linear.tableau(inner + layout.links, inner + rest), Variables(place=0.0)
            for j in loop(intervals):
                nodes, h = blocks[j].part(0, m + 1, d), widths[j]
                linear.clear(matrix)
                error, part = self._collocate(links, matrix, nodes, h, now.place, x, constants)
                payload[ERRORS + j], payload[STRAIN] = error, xp.maximum(payload[STRAIN], error)
                payload[DIVERGENCE], now.place = payload[DIVERGENCE] + part, now.place + h
                mobile = self.drifts(links, constants)
                if system.stretches:
                    ratio = h / widths[xp.where(j + 1 < intervals, j + 1, 0)]
                    self._pull(matrix[m * d :], nodes, known.scale, ratio, mobile)
                others = self._blocks(guess, known)[j], self._blocks(border, known)[j]
                self._carry(matrix[inner:], chain, nodes, *others, known.scale, h, mobile)
                linear.eliminate(matrix, inner, inner + layout.joint)
                pivots[j] = matrix[:inner, inner : inner + rest]
                chain[:] = matrix[inner:, inner : inner + rest]
                linear.orthonormalise(chain, layout.joint, 2 * layout.joint)
            solved, strain = empty(rest - 1, 2), empty(1)
            ends = blocks[0], blocks[intervals - 1].part(m * d, d), x, chain, constants
            call(links.routines[1], *ends, links.states, links.free, solved, strain)
            payload[STRAIN] = xp.maximum(payload[STRAIN], strain[0])
            for side in loop(2):
                self._expand(links, pivots, solved[:, side], side, x, known, results[:2])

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

    def _collocate(
        self,
        links: Links,
        matrix: Array,
        nodes: Array,
        h: Real,
        place: Real,
        x: Array,
        constants: Array,
    ) -> tuple[Real, Real]:
        """Enter an interval's equations. Returns its error, and its share of the divergence."""
        layout, known, local = (
            self._layout,
            self._known(links, constants),
            basis(self.system.degree),
        )
        (d, m, _, count, _), inner, scale = layout, layout.inner, known.scale
        values, slopes, shares = map(constant, (local.values, local.slopes, local.points))
        y, rates, jacobians = empty(m + 2, d), empty(m + 2, d), empty(m + 2, d, d + count)
        defect, total = empty(m + 2, d), Variables(divergence=0.0)
        for g in loop(m + 2):
            for a in loop(d):
                y[g, a], defect[g, a] = ((each[g] * nodes[:, a]).sum() for each in (values, slopes))
            point = y[g], place + h * shares[g], x, constants, links.states, links.free
            call(links.routines[0], *point, rates[g], jacobians[g])
            defect[g] = defect[g] - h * rates[g]
        coupling = empty(d)
        for a in loop(d):
            unit = -_SHY / scale[a]
            for g in loop(m):
                row, own = matrix[g * d + a], jacobians[g, a]
                coupling[:] = own[:d] * scale * (h * unit)
                for k in range(m + 1):
                    columns = row.part(layout.column(k), d)
                    columns[:] = coupling * values[g, k]
                    columns[a] = columns[a] + _SHY * slopes[g, k]
                row.part(inner + 2 * layout.joint, count)[:] = own[d:] * (h * unit)
                row[inner + layout.rest - 1] = defect[g, a] * unit
                if layout.stretches:
                    row[inner - 1] = rates[g, a] * (h * unit)
                share = constant(local.gauss_weights)[g] * (a < self.system.field.size)
                total.divergence += own[a] * h * share
        stiffness = empty(2, d)
        for a in loop(d):
            stiffness[:, a] = h * jacobians[m:, a, a]
        return self._inline(self.system.errors, known, defect, stiffness)[
            0
        ].item(), total.divergence

    def _pull(self, rows: Array, nodes: Array, scale: Array, ratio: Real, mobile: Truth) -> None:
        """The two equations of a mesh that moves; on one that does not, stretch and pull vanish."""
        layout, by_duration = self._layout, empty(2)
        by_duration[0], by_duration[1] = -moving_mesh.RIGIDITY, moving_mesh.RIGIDITY
        for a in loop(layout.d):
            inverse = 1 / scale[a]
            pulls = moving_mesh.pulls([nodes[k, a] * inverse for k in range(layout.degree + 1)])
            for end, (by_node, part) in enumerate(pulls):
                by_duration[end] = by_duration[end] + part
                for k, entry in enumerate(by_node):
                    rows[end, layout.column(k) + a] = xp.where(mobile, _SHY * entry, 0.0)
        rows[0, layout.d], rows[1, layout.inner + layout.d] = _SHY, -_SHY * ratio
        for end in range(2):
            rows[end, layout.inner - 1] = _SHY * xp.where(mobile, by_duration[end], 1.0 - end)
            period = layout.inner + 2 * layout.joint + self.system.free
            rows[end, period] = xp.where(mobile, _SHY * by_duration[end], 0.0)

    def _carry(
        self,
        rows: Array,
        chain: Array,
        nodes: Array,
        guess: Array,
        border: Array,
        scale: Array,
        h: Real,
        mobile: Truth,
    ) -> None:
        """Enter the chain, with this interval's terms of the integral conditions and the border."""
        layout, local = self._layout, basis(self.system.degree)
        d, m, joint, inner = layout.d, layout.degree, layout.joint, layout.inner
        rows[: layout.links, :joint] = chain[:, :joint]
        rows[: layout.links, inner + joint : inner + layout.rest] = chain[:, joint:]
        guesses, slope, anchor = guess.part(0, m + 1, d), empty(d), empty(d)
        last = rows[layout.links - 1]
        for k in loop(m + 1):
            for a in each(d):
                slope[a] = (constant(local.node_slopes)[k] * guesses[:, a]).sum()
            # The widths of a moving mesh keep their sum, in place of the phase condition.
            weight = xp.where(mobile, 0.0, constant(local.quadrature)[k])
            for number, values in enumerate(inline(self.system.anchors, guesses[k], slope)):
                store(anchor, values)
                anchor[:] = anchor * weight / scale
                row = rows[joint + number]
                columns, right = row.part(layout.column(k), d), row.part(inner + layout.rest - 1, 1)
                columns[:] = columns + anchor
                right[:] = right - (anchor * (nodes[k] - guesses[k]) / scale).sum()
            columns = last.part(layout.column(k), d)
            columns[:] = columns + border.part(k * d, d) * scale
        if layout.stretches:
            rows[joint, inner - 1], last[inner - 1] = h * mobile, border[(m + 1) * d]

    def _expand(
        self,
        links: Links,
        pivots: Array,
        solved: Array,
        side: Whole,
        x: Array,
        known: Constants,
        results: tuple[Array, ...],
    ) -> None:
        """Back substitution, for the step (side 0) or the tangent."""
        layout, n, result = (
            self._layout,
            self.system.field.size,
            results[0].either(side > 0, results[1]),
        )
        d, joint, outer, found = layout.d, layout.joint, empty(layout.rest), empty(layout.inner)
        outer[: layout.rest - 1], outer[layout.rest - 1] = solved, side - 1
        result[: layout.scalars] = solved[2 * joint :]
        for back in loop(pivots.shape[0]):
            j = pivots.shape[0] - 1 - back
            block, nodes = self._blocks(result, known)[j], self._blocks(x, known)[j]
            for i in loop(layout.inner):
                found[i] = -linear.dot(pivots[j, i], outer)
            for a in loop(d):
                invariant = (a < n) & (links.states[3, xp.minimum(a, n - 1)] != 0)
                for k in range(layout.degree + 1):
                    change = outer[a] if k == layout.degree else found[layout.column(k) + a]
                    # Rounding must not move a state that is on its invariant zero.
                    still = invariant & (nodes[k * d + a] == 0)
                    block[k * d + a] = xp.where(still, 0.0, change * known.scale[a])
            if layout.stretches:
                block[self.system.interval_size - 1] = found[layout.inner - 1]
            outer[:joint] = found
