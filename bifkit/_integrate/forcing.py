"""The times at which a model's forcing jumps or peaks, so that no step passes over a pulse.

A pulse can be far narrower than any sampling of the right-hand side. But the intermediate values
that it is made from are wide: t - 5 changes sign, sin(t) has a maximum, mod(t, 7) jumps. So all
intermediate values that depend on the time alone are sampled.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from bifkit import _runtime
from bifkit._model.field import Field

Signals = Callable[[np.ndarray], np.ndarray]
_BLOCK, _SAMPLES = 512, 8192
_LARGEST_SIGNAL = 16


def _signal_function(field: Field) -> Callable[..., Any]:
    def rhs(t: Any, u: Any, p: Any) -> Any:
        lagged = jax.numpy.broadcast_to(u, (field.delay_count, field.size))
        with jax.disable_jit():  # so that nested functions show their intermediate values
            return field.rhs(u, lagged, t, p)

    closed = jax.make_jaxpr(rhs)(np.float64(0), np.ones(field.size), np.ones(len(field.parameters)))
    on_time, on_state = {closed.jaxpr.invars[0]}, {closed.jaxpr.invars[1]}
    chosen = list(closed.jaxpr.outvars)
    for equation in closed.jaxpr.eqns:
        inputs = {each for each in equation.invars if isinstance(each, core.Var)}
        if inputs & on_state:
            on_state.update(equation.outvars)
        elif inputs & on_time:
            on_time.update(equation.outvars)
            chosen += [
                each
                for each in equation.outvars
                if type(each) is core.Var and each.aval.size <= _LARGEST_SIGNAL  # type: ignore[attr-defined]
            ]
    values = core.jaxpr_as_fun(
        core.ClosedJaxpr(closed.jaxpr.replace(outvars=chosen), closed.consts)
    )

    def signals(t: Any, u: Any, p: Any) -> Any:
        return jax.numpy.concatenate([jax.numpy.ravel(x).real * 1.0 for x in values(t, u, p)])

    return jax.vmap(signals, in_axes=(0, None, None))


def _sampler(field: Field, p: np.ndarray, u: np.ndarray) -> Signals:
    kernel = _runtime.kernel(field, "signals", lambda: _signal_function(field))

    def sample(times: np.ndarray) -> np.ndarray:
        blocks = np.resize(times, (-(-times.size // _BLOCK), _BLOCK))
        values = np.concatenate([kernel(block, u, p) for block in blocks])[: times.size]
        return np.fmin(np.fmax(values, -1e300), 1e300)

    return sample


def _changes(values: np.ndarray) -> np.ndarray:
    """Differences along the samples, without those that are only rounding."""
    changes = np.diff(values, axis=0)
    return np.where(np.abs(changes) > 1e-12 * np.abs(values[1:]), changes, 0.0)


def _turns(values: np.ndarray) -> np.ndarray:
    signs = np.sign(_changes(values))
    return signs[1:] * signs[:-1] < 0


def _is_gentle(times: np.ndarray, values: np.ndarray, rates: int) -> bool:
    """Whether all signals are smooth waves or ramps, whose peaks need no exact location.

    The first signals are the `rates`, which may be constant. Any other constant may hide a pulse.
    """
    slopes = _changes(values) / np.diff(times)[:, None]
    steepest, usual = np.abs(slopes).max(axis=0), np.median(np.abs(slopes), axis=0)
    smooth = np.abs(np.diff(slopes, axis=0)).max(axis=0, initial=0) < 0.7 * steepest
    constant = (steepest == 0) & (np.arange(steepest.size) < rates)
    return bool(((smooth & (usual > 0.05 * steepest)) | constant).all())


def _peaks(sample: Signals, times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The extrema of the signals, by ternary search."""
    index, signal = np.nonzero(_turns(values))
    if not index.size:
        return times[:0]
    sign = np.sign(values[index + 1, signal] - values[index, signal])
    low, high, rows = times[index], times[index + 2], np.arange(index.size)
    for _ in range(200):
        if (high - low <= 1e-9 * np.maximum(np.abs(low), 1e-12 * np.ptp(times))).all():
            break
        left, right = 0.55 * low + 0.45 * high, 0.45 * low + 0.55 * high
        rising = sign * (sample(right)[rows, signal] - sample(left)[rows, signal]) > 0
        low, high = np.where(rising, left, low), np.where(rising, high, right)
    # Signals that peak together need one stop.
    peaks = np.unique((low + high) / 2)
    return peaks[np.diff(peaks, append=np.inf) > 1e-8 * np.abs(peaks)]


def _zeros(sample: Signals, times: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Where the signals change sign, by bisection."""
    positive = values > 0
    both_signs = positive.any(axis=0) & (values < 0).any(axis=0)
    index, signal = np.nonzero((positive[1:] != positive[:-1]) & both_signs)
    low, high, rows = times[index], times[index + 1], np.arange(index.size)
    for _ in range(200):
        if (high - low <= 1e-11 * np.maximum(np.abs(low), 1e-12 * np.ptp(times))).all():
            break
        middle = low / 2 + high / 2
        left = (sample(middle)[rows, signal] > 0) != positive[index, signal]
        low, high = np.where(left, low, middle), np.where(left, middle, high)
    return high


def _jumps(sample: Signals, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The times just before and after each jump: a change that bisection does not shrink."""
    values = sample(times)
    sizes = np.pad(np.abs(_changes(values)), ((1, 1), (0, 0)))
    index, signal = np.nonzero(sizes[1:-1] > 4 * np.minimum(sizes[2:], sizes[:-2]))
    ends = np.stack([times[index], times[index + 1]])
    heights = np.stack([values[index, signal], values[index + 1, signal]])
    change = sizes[index + 1, signal]
    for _ in range(100):
        middle, rows = ends[0] / 2 + ends[1] / 2, np.arange(signal.size)
        if (middle == ends).any(axis=0).all():
            break
        value = sample(middle)[rows, signal]
        replaced = np.abs(heights - value).argmin(axis=0)
        ends[replaced, rows], heights[replaced, rows] = middle, value
        kept = np.abs(heights[1] - heights[0]) > 0.1 * change
        ends, heights, change, signal = ends[:, kept], heights[:, kept], change[kept], signal[kept]
    return ends[0], ends[1]


def landmarks(
    field: Field, p: np.ndarray, u: np.ndarray, start: float, end: float
) -> tuple[float, np.ndarray, np.ndarray]:
    """Scan from `start` toward `end`, as far as the samples resolve the forcing.

    Returns the time reached, the times to step onto, and those of them that are jumps.
    """
    sample = _sampler(field, p, u)
    # Uneven samples cannot mistake a fast oscillation for a slow one.
    shares = np.arange(_SAMPLES) + np.random.default_rng(0).uniform(-0.3, 0.3, _SAMPLES)
    shares = np.concatenate([[0], shares[1:-1] / (_SAMPLES - 1)])
    while True:
        times = np.unique(np.append(start + (end - start) * shares, end))
        values = sample(times)
        if _turns(values).sum(axis=0).max() < _SAMPLES / 16 or times.size < _SAMPLES:
            break
        end = start + (end - start) / 8
    jumps = times[:0]
    with np.errstate(all="ignore"):
        gentle = _is_gentle(times, values, field.size)
    if gentle:
        return end, times[1:-1][_turns(values).any(axis=1)], jumps
    marks = np.union1d(_peaks(sample, times, values), _zeros(sample, times, values))
    # What one round finds can reveal a pulse to the next: mod(t, 7) jumps, then mod(t, 7) < 0.01.
    times = np.union1d(times, marks)
    for _ in range(3):
        before, after = _jumps(sample, times)
        known, jumps = jumps.size, np.unique(after)
        if jumps.size == known:
            break
        times = np.union1d(times, np.append(before, after))
    return end, np.union1d(marks, jumps), jumps
