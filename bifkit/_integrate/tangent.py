"""Lyapunov exponents, from perturbations that are carried along with a trajectory."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bifkit._engine.linear import product
from bifkit._integrate.flow import Trajectory
from bifkit._integrate.history import History
from bifkit._integrate.path import Path, joined
from bifkit._model.field import Field

ALL_UP_TO, LEADING = 10, 4
_HISTORY_SAMPLES = 48
_RESOLVED = 14.0  # a direction that shrinks by more than e^this in one stretch is lost in errors


class TangentField(Field):
    """The states (u, W, ρ), where the rows of W are `count` perturbations δu/D.

    D is u for a relative state and its scale otherwise; the mask and the scales follow the
    parameters. With A the linearisation in these units, W' = W Aᵀ for a delay equation. For an
    ODE the rows are kept orthonormal (the continuous QR method): with Q = Wᵀ and M = QᵀAQ,
    Q' = AQ - QB, where B is upper triangular, B + Bᵀ = M + Mᵀ, and ρ' = diag M.
    """

    def __init__(self, parent: Field, count: int, orthonormal: bool) -> None:
        self.parent, self.count, self.orthonormal = parent, count, orthonormal
        extra = count * parent.size + count * orthonormal
        super().__init__(
            [*parent.states, *(f"tangent {k}" for k in range(extra))],
            [*parent.parameters, *(f"unit {k}" for k in range(2 * parent.size))],
            parent.delay_expressions,
            parent.period_expression,
            parent.forced,
        )

    def rhs(self, u: Any, lagged: Any, t: Any, p: Any) -> Any:
        n, count = self.parent.size, self.count
        p, relative, scale = p[: -2 * n], p[-2 * n : -n] > 0, p[-n:]
        both = jnp.concatenate([u[None], lagged])
        states, rows = both[:, :n], both[:, n : n + count * n].reshape(-1, count, n)
        units = jnp.where(relative, states, scale)
        rate, changes = jax.vmap(
            lambda change: jax.jvp(
                lambda x: self.parent.rhs(x[0], x[1:], t, p), (states,), (change * units,)
            ),
            in_axes=1,
            out_axes=(None, 0),
        )(rows)
        rows = rows[0]
        changes = (changes - jnp.where(relative, rate, 0.0) * rows) / units[0]
        if not self.orthonormal:
            return jnp.concatenate([rate, changes.ravel()])
        m, identity = product(rows, changes.T), np.eye(count)
        b = (m + m.T) * (np.triu(np.ones_like(identity)) - identity / 2)
        # Errors E in orthonormality would obey E' = -EB - BᵀE, and grow. This cancels that.
        drift = product(product(rows, rows.T) - identity, b)
        b = b - (drift + drift.T) / 2
        turning = changes - product(b.T, rows)
        return jnp.concatenate([rate, turning.ravel(), (m * identity).sum(axis=0)])

    def evaluate(self, u: Any, lagged: Any, t: Any, p: Any) -> np.ndarray:
        lagged = np.zeros((0, self.size)) if lagged is None else lagged
        return np.asarray(
            jnp.vectorize(self.rhs, signature="(n),(d,n),(),(p)->(n)")(u, lagged, t, p)
        )


class Growth(NamedTuple):
    """A trajectory, and the logarithms of how much each direction has grown by `times`."""

    path: Path
    times: np.ndarray
    logarithms: np.ndarray

    def at(self, times: np.ndarray) -> "Growth":
        columns = [np.interp(times, self.times, column) for column in self.logarithms.T]
        return Growth(self.path, times, np.stack(columns, axis=1))

    def rates(self, low: float = 0.0, high: float = 1.0) -> np.ndarray:
        """The mean rates between two shares of the run, weighted as by `bump`."""
        shares = (self.times - self.times[0]) / (self.times[-1] - self.times[0])
        weights = bump(((shares[1:] + shares[:-1]) / 2 - low) / (high - low))
        total = weights @ np.diff(self.times)
        return weights @ np.diff(self.logarithms, axis=0) / (total if total else np.nan)


def bump(shares: np.ndarray) -> np.ndarray:
    """Weights with which quasiperiodic means converge faster than any power of the duration.

    Das, Saiki, Sander and Yorke (2017), weighted Birkhoff averages.
    """
    inside = np.clip(shares * (1 - shares), 1e-3, None)
    return np.where(inside > 2e-3, np.exp(4 - 1 / inside), 0.0)


def grow(
    base: Trajectory,
    history: History,
    relative: np.ndarray,
    tolerance: float,
    end: float,
    steps: int,
) -> Growth:
    """Continue `base`, whose past is `history`, with perturbations, until `end` or for `steps`."""
    parent, n, orthonormal = base.field, base.field.size, not base.reach
    count = n if orthonormal and n <= ALL_UP_TO else LEADING
    key = ("tangent", count, orthonormal)
    field = parent.kernels.setdefault(key, TangentField(parent, count, orthonormal))
    random = np.random.default_rng(0)
    shapes = random.normal(size=(count, n))
    if orthonormal:
        shapes = np.linalg.qr(shapes.T)[0].T

    def start(time: float) -> np.ndarray:
        if orthonormal:
            return np.concatenate([history(time), shapes.ravel(), np.zeros(count)])
        waves = np.cos(np.arange(count) * np.pi * (time - base.t) / base.reach)
        return np.append(history(time), waves[:, None] * shapes)

    log, scale = (np.pad(each, (0, field.size - n)) for each in base.coordinates)
    run = Trajectory(
        field,
        np.concatenate([base.p, relative, scale[:n]]),
        start,
        log=log,
        scale=np.where(scale > 0, scale, 1.0),
        tolerance=tolerance,
        t0=base.t,
        periods=np.pad(base.turns, (0, field.size - n)) * scale,
    )
    run.v[:n] = base.v  # keeps logarithms that are too small to exponentiate
    run.floor = np.append(base.floor, np.ones(field.size - n))
    if not orthonormal:
        return _renormalised(run, n, count, end, steps)
    paths, logarithms = [], [np.zeros((1, count))]
    for path in run.chunks(end, steps):
        paths.append(path.leading(n))
        logarithms.append(logarithms[-1][-1] + path.points[1:, -count:])
        rows = run.v[n:-count].reshape(count, n)
        left, _, right = np.linalg.svd(rows, full_matrices=False)
        run.v = np.concatenate([run.v[:n], (left @ right).ravel(), np.zeros(count)])
        run.floor[n:] = 1.0
        if len(logarithms[-1]) == 0:
            logarithms.pop()
    whole = joined(paths)
    return Growth(whole, whole.times, np.concatenate(logarithms))


def _renormalised(run: Trajectory, n: int, count: int, end: float, steps: int) -> Growth:
    """The discrete QR method on the recent history (Farmer 1982)."""
    paths: list[Path] = []
    times, logarithms = [run.t], [np.zeros(count)]
    lost, stretch = np.zeros(count), 16
    while run.steps < steps and (not paths or paths[-1].stop == "steps"):
        paths.append(joined(list(run.chunks(end, stretch))).leading(n))
        recent = run.recent().points_at(run.t - run.reach * np.linspace(0, 1, _HISTORY_SAMPLES))
        columns = recent[:, n:].reshape(-1, count, n).transpose(0, 2, 1).reshape(-1, count)
        triangle = np.asarray(np.linalg.qr(columns / np.sqrt(_HISTORY_SAMPLES), mode="r"))
        sizes = np.maximum(np.abs(np.diag(triangle)), 1e-12 * np.abs(triangle).max() + 1e-300)
        triangle[np.diag_indices(count)] = sizes = np.copysign(sizes, np.diag(triangle))
        run.transform(slice(n, None), np.kron(np.linalg.inv(triangle), np.eye(n)))
        run.floor[n:] = 1.0
        change = np.log(np.abs(sizes))
        times.append(run.t)
        logarithms.append(logarithms[-1] + change)
        lost += change < -_RESOLVED
        largest = max(np.abs(change).max(), 1e-3)
        stretch = int(np.clip(stretch * min(4 / largest, 2), 4, 256))
    resolved = lost <= 0.05 * len(paths) + 1
    return Growth(joined(paths), np.array(times), np.where(resolved, logarithms, np.nan))
