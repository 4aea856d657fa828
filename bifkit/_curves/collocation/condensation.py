"""Newton's method for collocation, as a kernel that serves every model of one size.

Each interval's inner nodes are eliminated in `intervals`, and the mesh points in `segments`, so its
cost is linear in their number.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np

from bifkit._curves.collocation import moving_mesh
from bifkit._curves.collocation.intervals import Intervals, row_size
from bifkit._curves.collocation.mesh import accumulate
from bifkit._curves.collocation.segments import LEVELS, Layout, Segments
from bifkit._curves.collocation.system import DIVERGENCE, ERRORS, STRAIN, Constants, OrbitSystem
from bifkit._engine.method import Links, Method
from bifkit._native import xp
from bifkit._native.arrays import Array, call, empty, workspace
from bifkit._native.control import loop, when
from bifkit._native.lanes import LANES
from bifkit._native.listing import fusing
from bifkit._native.routine import Routine
from bifkit._native.scalars import WHOLE, Real, Truth, Whole, binary, in_lane, of_lanes
from bifkit._native.tracing import inline, store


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


def _numbers(step: Whole, groups: Whole) -> Whole:
    """Of each lane's interval in this step."""
    return of_lanes(range(LANES)) * groups + step


def _stride(level: Whole) -> Whole:
    return binary("shl", WHOLE, 1, level)


class Condensation(OrbitMethod):
    @property
    def _layout(self) -> Layout:
        own = self.system
        return Layout(own.width, own.stretches, own.scalar_count, own.anchor_count)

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
        count, mobile, payload = (
            (known.widths > 0).count(),
            self.drifts(links, constants),
            results[2],
        )
        d, m, groups = layout.d, system.degree, (count + LANES - 1) // LANES
        blocks, columns = self._blocks(x, known), layout.inner + layout.rest
        for result in results:
            result[:] = 0.0

        def linearise(y: Array, place: Real, *found: Array) -> None:
            call(links.routines[0], y, place, x, constants, links.states, links.free, *found)

        with (
            workspace(2, count + 1) as (widths, edges),
            workspace(1, groups + LEVELS, layout.inner, columns, lanes=LANES) as (pivots,),
            workspace(1, groups, m, d, row_size(system), lanes=LANES) as (responses,),
        ):
            widths[:count] = known.widths
            if system.stretches:
                stretches = blocks[:, system.interval_size - 1]
                moving_mesh.stretch(widths[:count], stretches, widths[:count])
            accumulate(widths[:count], edges)
            widths[count], segments = widths[0], Segments(layout, pivots)
            for step in loop(groups + LEVELS):
                segments.begin_step()
                numbers = _numbers(step, groups)
                with when(step < groups):
                    own, place, ratio = self._group(
                        (x, guess, border), known, widths, edges, numbers
                    )
                    own.evaluate(linearise, place)
                    own.respond(responses[step])
                    rows = own.conditions(responses[step], mobile)
                    segments.enter_intervals(responses[step, m - 1], rows, ratio)
                    self._report(own, known, numbers, count, payload)
                with when(step >= groups):
                    segments.enter_neighbours(_stride(step - groups))
                segments.end_step(step, (step >= groups) | (numbers < count))
            chain = self._whole_chain(segments.chains.lane(0), (x, guess, border), known, count)
            solved, strain = empty(layout.rest - 1, 2), empty(1)
            ends = blocks[0], blocks[count - 1].part(m * d, d), x, chain, constants
            call(links.routines[1], *ends, links.states, links.free, solved, strain)
            payload[STRAIN] = xp.maximum(payload[STRAIN], strain[0])
            for side in loop(2):
                result, outer = (
                    results[0].either(side > 0, results[1]),
                    empty(layout.rest, lanes=LANES),
                )
                # The last column is -1 for the step, and 0 for the tangent.
                outer[: layout.rest - 1], outer[layout.rest - 1] = solved[:, side], side - 1
                result[: layout.scalars] = solved[2 * layout.joint :, side]
                self._expand(segments, responses, outer, known, self._blocks(result, known)[:count])
                self._hold_zeros(links, x, known, result)

    def _group(
        self,
        vectors: Sequence[Array],
        known: Constants,
        widths: Array,
        edges: Array,
        numbers: Whole,
    ) -> tuple[Intervals, Real, Real]:
        """These intervals, where they begin, and the ratio of their widths to the next ones'. Spare
        lanes repeat the last interval."""
        blocks = empty(len(vectors), self.system.interval_size, lanes=LANES)
        spans = empty(3, lanes=LANES)
        for lane in loop(LANES):
            j = xp.minimum(in_lane(numbers, lane), widths.size - 2)
            spans.lane(lane)[:] = [edges[j], widths[j], widths[j + 1]]
            for k in loop(blocks.shape[1]):
                blocks.lane(lane)[:, k] = [self._blocks(each, known)[j, k] for each in vectors]
        return Intervals(self.system, known.scale, blocks, spans[1]), spans[0], spans[1] / spans[2]

    def _report(
        self, own: Intervals, known: Constants, numbers: Whole, count: Whole, payload: Array
    ) -> None:
        errors = self._inline(self.system.errors, known, own.defects, own.stiffness())[0].item()
        divergence = own.divergence()
        for lane in loop(LANES):
            with when((j := in_lane(numbers, lane)) < count):
                error = in_lane(errors, lane)
                payload[ERRORS + j], payload[STRAIN] = error, xp.maximum(payload[STRAIN], error)
                payload[DIVERGENCE] = payload[DIVERGENCE] + in_lane(divergence, lane)

    def _whole_chain(
        self, joined: Array, vectors: Sequence[Array], known: Constants, intervals: Whole
    ) -> Array:
        """The segments' `joined` chain, with the scalars' own terms in the anchors and border."""
        layout, (x, guess, border) = self._layout, vectors
        joint, count, chain = layout.joint, layout.scalars, empty(layout.links, layout.rest)
        chain.flat[:] = 0.0
        scalars = x[:count], guess[:count], intervals * 1.0
        (held,) = self._inline(self.system.anchored_scalars, known, *scalars)
        store(chain[joint : layout.links - 1, 2 * joint :], held)
        right = chain[joint : layout.links - 1, layout.rest - 1]
        right[:] = -right
        chain[layout.links - 1, 2 * joint : layout.rest - 1] = border
        for r in loop(layout.links):
            chain[r] = chain[r] + joined[r]
        return chain

    def _expand(
        self, segments: Segments, responses: Array, outer: Array, known: Constants, blocks: Array
    ) -> None:
        """Back substitution, from the `outer` columns of the whole chain into the `blocks`."""
        layout, m, groups = self._layout, self.system.degree, responses.shape[0]
        d, joint, z = layout.d, layout.joint, empty(responses.shape[3], lanes=LANES)
        own = empty(self.system.interval_size, lanes=LANES)
        nodes, z[joint:] = own.part(0, m + 1, d), outer[2 * joint :]
        for back in loop(groups + LEVELS):
            step = groups + LEVELS - 1 - back
            found, numbers = segments.between(step, outer), _numbers(step, groups)
            with when(step >= groups):
                segments.part(outer, found, _stride(step - groups))
            with when(step < groups):
                z[:d], nodes[0], nodes[m] = found, found[:d] * known.scale, outer[:d] * known.scale
                outer[:joint] = xp.where(numbers < blocks.shape[0], found, outer)
                if layout.stretches:
                    z[d] = own[own.size - 1] = found[layout.inner - 1]
                with fusing():
                    for k in loop(m - 1):
                        for a in loop(d):
                            nodes[k + 1, a] = (responses[step, k, a] * z).sum() * known.scale[a]
                for lane in loop(LANES):
                    with when((j := in_lane(numbers, lane)) < blocks.shape[0]):
                        blocks[j] = own.lane(lane)

    def _hold_zeros(self, links: Links, x: Array, known: Constants, result: Array) -> None:
        """Rounding must not move a state that is on its invariant zero."""
        shape = self.system.degree + 1, self.system.width
        for a in loop(self.system.field.size):
            for j in loop(known.widths.size * (links.states[3, a] != 0)):
                nodes, own = (self._blocks(each, known)[j].part(0, *shape) for each in (x, result))
                own[:, a] = xp.where(nodes[:, a] == 0, 0.0, own[:, a])
