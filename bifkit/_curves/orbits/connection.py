"""Curves of homoclinic and heteroclinic orbits, by collocation with projection conditions.

The orbit is cut off where it is within ε of its saddles. It must leave the first in its unstable
subspace and reach the second in its stable one, which makes the error in the parameters O(ε²)
(Beyn 1990). The projections come from the matrix sign function, so they need no eigenvectors.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bifkit._curves.collocation import measures, mesh
from bifkit._curves.collocation.mesh import Shape
from bifkit._curves.collocation.system import Constants, OrbitSystem
from bifkit._curves.orbits.divergence import describe_connection, distances, leading_rates
from bifkit._curves.orbits.march import Ending, whole
from bifkit._curves.orbits.orbit import Orbits
from bifkit._dynamics import spectra
from bifkit._dynamics.derivatives import linearise
from bifkit._dynamics.state_space import Setting, StateSpace
from bifkit._engine.curve import Branch, Cause
from bifkit._engine.events import find_events
from bifkit._engine.linear import product, solve, with_jacobian
from bifkit._engine.rows import Rows, concatenate
from bifkit._engine.specials import Special
from bifkit._model.angles import reduced, windings
from bifkit._remarks import End

_CUT, _FARTHEST = 1e-6, 6e-5  # ε on a new mesh, and at which a new one is due
_WEAK, _DEGREE = 0.3, 4  # of the next eigenvalue; and of the polynomial, in the weak eigenvalue


def _sign(matrix: Array) -> Array:
    """Newton's iteration S <- (S + S⁻¹)/2, with norm scaling."""

    def improve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        s, _, count = carry
        inverse = solve(s, jnp.eye(len(s)))
        factor = jnp.sqrt(jnp.max(jnp.abs(inverse)) / jnp.max(jnp.abs(s)))
        better = 0.5 * (factor * s + inverse / factor)
        return better, jnp.max(jnp.abs(better - s)) / jnp.max(jnp.abs(better)), count + 1

    start = (matrix, jnp.float64(1), jnp.int32(0))
    return lax.while_loop(lambda carry: (carry[1] > 1e-8) & (carry[2] < 60), improve, start)[0]


class ConnectionSystem(OrbitSystem):
    """The further scalars are both saddles. T is fixed. The extra constants are 1, log T, the units
    of the distances to the saddles, and the n combinations of the projections that must vanish."""

    @property
    def further(self) -> int:
        return 2 * self.field.size

    @property
    def extra_constants(self) -> int:
        return 2 + 2 * self.field.size + 2 * self.field.size**2

    def saddles(self, x: Any) -> Any:
        return x[..., self.free + 1 : self.scalar_count].reshape(*x.shape[:-1], 2, -1)

    def further_weights(self, known: Constants) -> Array:
        return jnp.tile(0.1 / known.scale, 2)

    def boundary(
        self, first: Array, last: Array, scalars: Array, known: Constants, data: Setting
    ) -> Array:
        n, saddles = self.field.size, self.saddles(scalars)

        def at(saddle: Array) -> tuple[Array, Array]:
            value, jacobian = with_jacobian(
                lambda v: self.velocity(v, None, 0.0, scalars, known, data), saddle
            )
            # The projections' own derivatives are O(ε) in Newton's matrix.
            return value, _sign(lax.stop_gradient(jacobian) * known.scale / known.scale[:, None])

        values, signs = jax.vmap(at)(saddles)
        offsets = (jnp.stack([first, last]) - saddles) / known.scale
        unwanted = offsets + np.array([[-1.0], [1.0]]) * jax.vmap(product)(signs, offsets)
        conditions = product(known.extras[2 + 2 * n :].reshape(n, 2 * n), unwanted.ravel())
        return jnp.concatenate(
            [values.ravel(), conditions, (scalars[self.free] - known.extras[1])[None]]
        )

    def strain(self, first: Array, last: Array, scalars: Array, known: Constants) -> Array:
        offsets = jnp.stack([first, last]) - self.saddles(scalars)
        units = known.extras[2 : 2 + self.further].reshape(2, -1)
        return jnp.sqrt(jnp.max(jnp.abs(offsets) / units) / (4 * _FARTHEST))


class Connections(Orbits):
    system_type = ConnectionSystem
    periodic = False
    same = 5e-4

    def __init__(self, base: StateSpace, log: np.ndarray, kind: str) -> None:
        super().__init__(base, log)
        self.kind = kind

    def bounds(self) -> np.ndarray:
        return self.limits([-np.inf], [np.inf], [0.0])

    def _jacobians(self, saddles: np.ndarray, p: np.ndarray) -> np.ndarray:
        return linearise(self.space, saddles.reshape(-1, 1, self.space.size), p).blocks[:, 0]

    def roots(self, rows: Rows) -> np.ndarray:
        """The eigenvalues [rows, 2, n] of both saddles."""
        p = np.repeat(self.parameters(rows), 2, axis=0)
        return spectra.eigenvalues(self._jacobians(self.layout.saddles(rows.x), p)).reshape(
            len(rows), 2, -1
        )

    def spectrum(self, rows: Rows) -> tuple[np.ndarray, np.ndarray]:
        return np.full((len(rows), 1), np.nan + 0j), np.full((len(rows), 1), np.inf)

    def tests(self, rows: Rows) -> np.ndarray:
        if self.kind == "HET":
            return np.zeros((len(rows), 0))
        stable, unstable = leading_rates(self.roots(rows)[:, 0])
        quantity = (stable + unstable) / (unstable - stable)
        return np.where(np.abs(quantity) < 1e-11, 0.0, quantity)[:, None]

    def name(self, rows: Rows, cause: Cause, column: np.ndarray) -> list[Special]:
        specials = [
            self.describe(rows[k]) if cause is Cause.TEST else Special() for k in range(len(rows))
        ]
        return [
            replace(each, type=each.type and "NSH", detail=each.type and "neutral saddle")
            for each in specials
        ]

    def describe(self, row: Rows) -> Special:
        used = 1 if self.kind == "HOM" else 2
        saddles, roots = self.layout.saddles(row.x)[0, :used], self.roots(row)[0, :used]
        special = describe_connection(self.space, saddles, roots, self.parameters(row)[0])
        # The neglected curvature of the manifolds is O(ε²), relative to the orbit.
        epsilon = 4 * _FARTHEST * row.payload[0, 0] ** 2
        special.error = (epsilon**2 + 1e-4 * self.tolerance) * np.diff(self.space.span, axis=0)[0]
        return special

    def signature(self, rows: Rows) -> np.ndarray:
        """The saddles and the extremes, which do not depend on where the orbit is cut."""
        nodes, widths = self.polynomials(rows)
        with np.errstate(all="ignore"):
            ends = self.layout.saddles(rows.x)
            low, high = measures.ranges(nodes, widths).swapaxes(0, 1)
            extremes = np.maximum(high, ends.max(axis=1)), np.minimum(low, ends.min(axis=1))
            saddles = [self.base.warped(self.to_base(v)) for v in ends.swapaxes(0, 1)]
            parts = [self.base.warped(self.to_base(v)) for v in extremes]
        return np.hstack([self.head(rows), saddles[0] + saddles[1], *parts])

    def head(self, rows: Rows) -> np.ndarray:
        return self.space.unit(rows.x[:, :2])

    def scales(self, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        """Near a Bogdanov-Takens point the whole orbit is tiny, and is its own measure."""
        scale, relative = super().scales(shape)
        return np.minimum(
            scale, np.maximum(np.ptp(shape.nodes[0], axis=(0, 1)), relative)
        ), relative

    def _units(self, shape: Shape) -> np.ndarray:
        """What the distance to each saddle is relative to."""
        saddles = self.to_base(self.layout.saddles(shape.scalars[0]))
        return np.minimum(
            self.scales(shape)[0], np.where(self.space.log, 1.0, self.base.sizes(saddles))
        )

    def _spaces(self, shape: Shape) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each saddle: the scaled Jacobian, the projection onto the subspace that the orbit
        uses, and the eigenvalues there."""
        from scipy.linalg import schur, solve_sylvester

        scale, found = self.scales(shape)[0], []
        jacobians = self._jacobians(self.layout.saddles(shape.scalars[0]), shape.p)
        for jacobian, side in zip(jacobians * scale / scale[:, None], ("rhp", "lhp"), strict=True):
            form, vectors, k = schur(jacobian, sort=side)
            projection = np.diag(np.arange(len(form)) < k) * 1.0
            if 0 < k < len(form):
                projection[:k, k:] = solve_sylvester(form[:k, :k], -form[k:, k:], form[:k, k:])
            found.append(
                (jacobian, vectors @ projection @ vectors.T, np.linalg.eigvals(form[:k, :k]))
            )
        return found

    def extras(self, shape: Shape) -> np.ndarray:
        n, rows = self.space.size, []
        for side, (_, projection, rates) in enumerate(self._spaces(shape)):
            others = np.linalg.svd(np.eye(n) - projection)[0][:, : n - len(rates)].T
            rows.append(np.pad(others, ((0, 0), (side * n, n - side * n))))
        choice = np.vstack([*rows, np.zeros((n, 2 * n))])[:n]
        return np.concatenate(
            [[1, shape.scalars[0, 2]], self._units(shape).ravel(), choice.ravel()]
        )

    def adapted(self, rows: Rows, k: int = 0, finer: float = 1.0) -> Shape | None:
        shape = super().adapted(rows, k, finer)
        return shape and self.retailed(shape)

    def retailed(self, shape: Shape) -> Shape | None:
        """The orbit cut off at ε: shortened, or lengthened by the saddles' linear flows."""
        from scipy.linalg import expm

        saddles, scale = self.layout.saddles(shape.scalars), self.scales(shape)[0]
        nodes, durations = shape.nodes, shape.widths * np.exp(shape.scalars[0, 2])
        units = self._units(shape)
        for side, (jacobian, projection, rates) in enumerate(self._spaces(shape)):
            if not len(rates):
                return None
            if side == 0:
                nodes, durations, jacobian = nodes[:, ::-1, ::-1], durations[::-1], -jacobian
            far = np.abs((nodes[0] - saddles[0, side]) / units[side]).max(axis=(1, 2)) > _CUT / 3
            kept = max(np.flatnonzero(far).max(initial=0) + 1, 2)
            nodes, durations = nodes[:, :kept], durations[:kept]
            offset = (nodes[:, -1, -1] - saddles[:, side]) / scale @ projection.T
            slowest = rates[np.abs(rates.real).argmin()]
            folds = np.log(np.abs(offset[0] * scale / units[side]).max() / _CUT + 1e-300)
            if folds > 0.7:
                total = folds / abs(slowest.real)
                count = int(min(np.ceil(total * abs(slowest) / 2.5), 40))
                times = (np.arange(count)[:, None] + mesh.basis(self.degree).nodes) * total / count
                flows = expm(times[..., None, None] * (jacobian @ projection))
                tail = (
                    np.einsum("jiab,kb->kjia", flows, offset) * scale + saddles[:, side, None, None]
                )
                tail[:, 0, 0], tail[:, 1:, 0] = nodes[:, -1, -1], tail[:, :-1, -1]
                nodes, durations = (
                    np.concatenate([nodes, tail], axis=1),
                    np.append(durations, [total / count] * count),
                )
            if side == 0:
                nodes, durations = nodes[:, ::-1, ::-1], durations[::-1]
        if len(durations) > self.capacities[-1]:
            return None
        scalars = shape.scalars.copy()
        scalars[:, 2] = np.log(durations.sum()), 0.0
        return replace(shape, scalars=scalars, nodes=nodes, widths=durations / durations.sum())

    def watch(self, pieces: list[Rows], final: bool) -> Ending | None:
        rows = pieces[-1]
        ends = [self.shape(rows, k) for k in (0, len(rows) - 1)]
        extents = []
        for shape in ends:
            v = self.to_base(shape.nodes[0])
            extents.append((np.ptp(v, axis=(0, 1)) / self.base.sizes(v[0, 0])).max())
        if extents[1] < min(extents[0], 3e-2 if final else 1e-3):
            return Ending(End.SHRUNK)
        if extents[1] > 1e4:
            return Ending(End.UNBOUNDED)
        rates = np.abs(self.roots(rows[[0, len(rows) - 1]]).real).min(axis=(1, 2))
        v = ends[1].nodes[0] / self.scales(ends[1])[0]
        pace = (
            np.abs(np.diff(v[:, :: self.degree], axis=1)[:, 0] / ends[1].widths[:, None]).max()
            / self.period(rows)[-1]
        )
        if rates[1] < min(rates[0], pace * (2e-2 if final else 1e-4)):
            return Ending(End.SADDLE_NODE)
        moved = np.ptp(
            self.space.unit(np.concatenate([each.x[:, :2] for each in pieces[-12:]])), axis=0
        ).max()
        if len(pieces) >= 12 and moved < 1e-7:
            return Ending(End.SADDLE_NODE if rates[1] < 1e-2 * pace else End.OTHER_SADDLE)
        return None

    def follow(self, start: Rows) -> Branch:
        branch = whole(self, start, self.watch)
        find_events(branch)
        for side, end in enumerate(branch.ends if self.kind == "HOM" else ()):
            if end == End.SADDLE_NODE:
                self._end_at_saddle_node(branch, side)
        return branch

    def _end_at_saddle_node(self, branch: Branch, side: int) -> None:
        """The `SNL` point, where the saddle meets a node. The system is singular there, but the
        parameters and the saddle are smooth functions of the weak eigenvalue, and are
        extrapolated to its zero."""
        rows = branch.rows[:: -1 if side else 1]
        roots = self.roots(rows)[:, 0]
        order = np.argsort(np.abs(roots.real), axis=1)
        weak, others = np.split(np.take_along_axis(roots, order, axis=1), [1], axis=1)
        rate = np.abs(weak[:, 0].real)
        # One row at each doubling of the eigenvalue, while it is the weakest by far.
        usable = np.cumprod((rate < _WEAK * np.abs(others[:, 0])) & (weak[:, 0].imag == 0)) > 0
        # The last step may have passed the point, to where the saddle has become the node.
        usable &= np.arange(len(rate)) >= np.where(usable, rate, np.inf).argmin()
        usable &= weak[:, 0].real * weak[usable, 0].real.sum() > 0
        chosen = np.flatnonzero(usable)[
            np.unique(np.log2(rate[usable]) // 0.5, return_index=True)[1]
        ]
        if len(chosen) <= _DEGREE + 1:
            return
        chosen = chosen[: 4 * _DEGREE]
        values = np.hstack([rows.x[chosen, :2], self.layout.saddles(rows.x[chosen])[:, 0]])
        rough, limit = (
            np.polyfit(rate[chosen] / rate[chosen].max(), values, k)[-1]
            for k in (_DEGREE - 1, _DEGREE)
        )
        unit = self.space.unit(limit[:2])
        if not ((unit > 0) & (unit < 1)).all():
            return
        last = rows[0]
        last.x[0, :2], last.piece = limit[:2], last.piece + 2 * side - 1
        self.layout.saddles(last.x)[0] += limit[2:] - self.layout.saddles(last.x)[0, 0]
        branch.rows = concatenate([last, branch.rows][:: -1 if side else 1])
        saddle, error = self.table(last)["states"], np.abs(limit - rough)[:2]
        branch.tag(-side, Special("SNL", "saddle-node loop", error=error, saddles=saddle))

    def table(self, rows: Rows) -> dict[str, Any]:
        table = super().table(rows)
        saddle = self.space.states(self.layout.saddles(rows.x)[:, 0], table["parameters"])
        return table | {
            "states": reduced(saddle, self.space.model._periods),
            "eigenvalues": self.roots(rows)[:, 0],
            "period": np.full(len(rows), np.inf),
        }


def legs(
    curve: Orbits, shape: Shape, saddles: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """A long cycle cut where it passes these saddles: (its two saddles, nodes, durations) of each
    part, in the base space."""
    near = distances(curve, shape, saddles).max(axis=2)
    nearest, gap = near.argmin(axis=0), near.min(axis=0)
    limit = np.maximum(30 * near.min(axis=1), 1e-4)[nearest]
    resting = gap <= np.minimum(limit, np.maximum(0.05, near.min(axis=1))[nearest])
    first = int(resting.argmax())
    order = np.roll(np.arange(len(gap)), -first)
    nodes, durations = (
        curve.to_base(shape.nodes[0]),
        shape.widths * np.exp(shape.scalars[0, curve.free]),
    )
    gain = windings(nodes[-1, -1] - nodes[0, 0], curve.space.periods) * curve.space.periods
    nodes = nodes + gain * (np.arange(len(nodes)) < first)[:, None, None]
    stops = np.append(np.flatnonzero(resting[order]), len(order))
    found = []
    for low, high in zip(stops, stops[1:], strict=False):
        part = order[low + 1 : high]
        if part.size > 1 and gap[part].max() > 0.1:
            found.append(
                (saddles[nearest[order[[low, high % len(order)]]]], nodes[part], durations[part])
            )
    return found


def from_leg(
    base: StateSpace,
    saddles: np.ndarray,
    nodes: np.ndarray,
    durations: np.ndarray,
    p: np.ndarray,
    held: int,
) -> tuple[Connections, Rows] | None:
    """The connecting orbit near a path between two saddles, with one parameter held."""
    ends = nodes[[0, -1], [0, -1]]
    saddles = saddles + windings(ends - saddles, base.periods) * base.periods
    positive = (np.vstack([saddles, nodes.reshape(-1, base.size)]) > 0).all(axis=0)
    single = np.abs(np.diff(base.warped(saddles), axis=0)).max() < 1e-7
    curve = Connections(base, base.log | base.invariant & positive, "HOM" if single else "HET")
    scalars = [*base.free_of(p), np.log(durations.sum()), *curve.from_base(saddles).ravel()]
    rough = mesh.shape_of(scalars, curve.from_base(nodes), durations / durations.sum(), p)
    shape = curve.retailed(rough)
    rows = None if shape is None else curve.settle(shape.heading(np.eye(len(scalars))[held]))
    return None if rows is None else (curve, rows)


def is_isolated(curve: Connections, rows: Rows, held: int) -> bool:
    """Whether the connection breaks off its curve. One within an invariant line does not."""
    shape = curve.shape(rows).heading(np.eye(curve.layout.scalar_count)[held])
    nudge = 1e-5 * np.diff(curve.space.span[:, 1 - held])[0]
    shape.scalars[0, 1 - held] += nudge
    again = curve.probe(*curve.pack(shape))
    return bool(again.solved[0] and abs(again.x[0, 1 - held] - rows.x[0, 1 - held]) < 0.01 * nudge)
