"""JAX's operations, on NumPy arrays whose elements are a kernel's numbers.

What is not here raises `NotImplementedError`."""

import math
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from bifkit._native import linear
from bifkit._native import scalars as s
from bifkit._native.arrays import constant, stored
from bifkit._native.elementwise import ORDERED, Complex, Rule, any_product, any_sum, power, selected
from bifkit._native.scalars import REAL, TRUTH, WHOLE, add, multiply, where

MOST_NUMBERS = 500_000  # each takes about a microsecond here; XLA is quicker with such arrays
_LONGEST_TRANSFORM = 130  # real numbers: one of 128 points, whose matrix is written out
_MOST_EXCHANGES = 4096  # twice those of a sort of 64 numbers


def kind_for(dtype: np.dtype) -> str:
    if dtype.kind not in "biu" and dtype not in (np.float32, np.float64):
        raise NotImplementedError(dtype)
    return {"b": TRUTH, "f": REAL}.get(dtype.kind, WHOLE)


def held(elements: Any, shape: Sequence[int]) -> np.ndarray:
    return np.fromiter(elements, object, math.prod(shape)).reshape(shape)


def mapped(function: Rule, *arrays: np.ndarray) -> np.ndarray:
    if any(each.shape != arrays[0].shape for each in arrays):
        arrays = np.broadcast_arrays(*arrays)
    return held(map(function, *(each.flat for each in arrays)), arrays[0].shape)


def _conversion(x: np.ndarray, *, new_dtype: np.dtype, **_: Any) -> np.ndarray:
    def convert(element: Any) -> Any:
        if new_dtype != np.complex128:
            real = element.real if isinstance(element, Complex) else element
            return s.converted(real, kind_for(new_dtype))
        return element if isinstance(element, Complex) else Complex(s.converted(element, REAL), 0.0)

    return mapped(convert, x)


def _along(function: Rule, x: np.ndarray, axes: Sequence[int]) -> np.ndarray:
    """`function` of each list of the elements along these axes."""
    moved = np.moveaxis(x, axes, range(-len(axes), 0))
    shape = moved.shape[: x.ndim - len(axes)]
    if not math.prod(shape):
        return np.empty(shape, object)
    return held(map(function, moved.reshape(math.prod(shape), -1).tolist()), shape)


def _reduction(function: Rule, neutral: Any) -> Rule:
    return lambda x, *, axes, **_: _along(lambda row: reduce(function, row or [neutral]), x, axes)


def _position_of(beats: Rule) -> Rule:
    def find(row: list[Any]) -> Any:
        place, best = 0, row[0]
        for k, element in enumerate(row):
            better = beats(element, best)
            place, best = where(better, k, place), where(better, element, best)
        return place

    return lambda x, *, axes, **_: _along(find, x, axes)


def _running(function: Rule, x: np.ndarray, *, axis: int, reverse: bool) -> np.ndarray:
    parts = np.split(x, x.shape[axis] or 1, axis)[:: -1 if reverse else 1]
    for k in range(1, len(parts)):
        parts[k] = mapped(function, parts[k - 1], parts[k])
    return np.concatenate(parts[:: -1 if reverse else 1], axis)


def _sort(*arrays: np.ndarray, dimension: int, num_keys: int, **_: Any) -> list[np.ndarray]:
    """By exchanges of neighbours, which keep equal keys in order. NaN goes last."""
    if num_keys != 1 or any(isinstance(x, Complex) for x in arrays[0].flat):
        raise NotImplementedError
    if arrays[0].size * arrays[0].shape[dimension] > _MOST_EXCHANGES:
        raise NotImplementedError
    parts = [np.moveaxis(each, dimension, 0).copy() for each in arrays]

    def is_after(a: Any, b: Any) -> Any:
        return s.logical_or(s.less(b, a), s.logical_and(s.not_equal(a, a), s.equal(b, b)))

    for turn in range(count := len(parts[0])):
        low, high = slice(turn % 2, count - 1, 2), slice(turn % 2 + 1, count, 2)
        swap = mapped(is_after, parts[0][low], parts[0][high])
        for x in parts:
            x[low], x[high] = (
                mapped(s.where, swap, x[a], x[b]) for a, b in ((high, low), (low, high))
            )
    return [np.moveaxis(each, 0, dimension) for each in parts]


def _is_dense(a: np.ndarray, b: np.ndarray) -> bool:
    """Whether a bᵀ is real, and has so many terms that a loop through memory is shorter code."""
    if not all(s.kind_of(x) == REAL for x in (*a.flat, *b.flat)):
        return False
    used = [(~mapped(lambda x: s.is_constant(x, 0), y).astype(bool)).sum(axis=0) for y in (a, b)]
    return bool(used[0] @ used[1] > 3 * (a.size + b.size + len(a) * len(b)))


def _contraction(a: np.ndarray, b: np.ndarray, *, dimension_numbers: Any, **_: Any) -> np.ndarray:
    def ordered(x: np.ndarray, summed: Any, shared: Any) -> np.ndarray:
        return x.transpose(
            *shared, *(k for k in range(x.ndim) if k not in (*summed, *shared)), *summed
        )

    (left, right), batch = dimension_numbers
    a, b = ordered(a, left, batch[0]), ordered(b, right, batch[1])
    if a.ndim == b.ndim == 2 and len(left) == 1 and not batch[0] and _is_dense(a, b):
        factors = [stored(x.ravel().tolist()).part(0, *x.shape) for x in (a, b)]
        result = linear.product(factors[0], factors[1].T)
        return held((result[index] for index in np.ndindex(result.shape)), result.shape)
    first, last = len(batch[0]), a.ndim - len(left)
    a = np.expand_dims(a, tuple(range(last, last + b.ndim - first - len(right))))
    b = np.expand_dims(b, tuple(range(first, last)))
    if np.broadcast(a, b).size > MOST_NUMBERS:
        raise NotImplementedError
    terms = mapped(any_product, a, b)
    return _reduction(any_sum, 0.0)(terms, axes=range(terms.ndim - len(left), terms.ndim))


def _convolution(x: np.ndarray, kernel: np.ndarray, *, padding: Any, **how: Any) -> np.ndarray:
    plain = "window_strides", "lhs_dilation", "rhs_dilation", "feature_group_count"
    if any(np.max(how[name]) > 1 for name in (*plain, "batch_group_count")):
        raise NotImplementedError
    *orders, final = how["dimension_numbers"]
    x, kernel = map(np.transpose, (x, kernel), orders)
    margins = [(0, 0, 0)] * 2 + [(*each, 0) for each in padding]
    x, rank = _pad(x, np.array(0.0, object), padding_config=margins), x.ndim
    windows = np.lib.stride_tricks.sliding_window_view(x, kernel.shape[2:], (*range(2, rank),))
    axes = ((1, *range(rank, windows.ndim)), range(1, rank)), ((), ())
    found = np.moveaxis(_contraction(windows, kernel, dimension_numbers=axes), -1, 1)
    return found.transpose(np.argsort(final))


def _fourier(x: np.ndarray, *, fft_type: Any, fft_lengths: Sequence[int]) -> np.ndarray:
    """As a product with its real matrix, which for short transforms is fast enough."""
    name, rank = fft_type.name.lower(), len(fft_lengths)
    shape, parts = x.shape[-rank:], 1 if name == "rfft" else 2
    if (count := parts * math.prod(shape)) > _LONGEST_TRANSFORM:
        raise NotImplementedError
    units = np.eye(count).view(float if parts == 1 else complex).reshape(count, *shape)
    images = getattr(np.fft, name + "n")(units, fft_lengths, range(1, 1 + rank))
    matrix = np.ascontiguousarray(images).view(float).reshape(count, -1)
    numbers = x.flat if parts == 1 else (part for z in x.flat for part in z)
    rows = held(numbers, (x.size * parts // count, count))
    axes = ((1,), (0,)), ((), ())
    found = _contraction(rows, matrix.astype(object), dimension_numbers=axes).ravel()
    found = found if name == "irfft" else mapped(Complex, found[::2], found[1::2])
    return found.reshape(*x.shape[:-rank], *images.shape[1:])


def _broadcast(x: np.ndarray, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    lengths = dict(zip(broadcast_dimensions, x.shape, strict=True))
    x = x.transpose(np.argsort(broadcast_dimensions)) if x.ndim > 1 else x
    return np.broadcast_to(x.reshape([lengths.get(k, 1) for k in range(len(shape))]), shape)


def _slice(x: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any) -> np.ndarray:
    places: Any = *map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...
    return x[places]


def _pad(x: np.ndarray, filling: np.ndarray, *, padding_config: Any) -> np.ndarray:
    if any(min(each) < 0 for each in padding_config):
        raise NotImplementedError
    places: Any = []
    shape = []
    for size, (low, high, between) in zip(x.shape, padding_config, strict=True):
        shape.append(low + size + max(size - 1, 0) * between + high)
        places.append(slice(low, shape[-1] - high, between + 1))
    padded = np.broadcast_to(filling, shape).copy()
    padded[(*places, ...)] = x
    return padded


def _taken(x: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The elements at these positions of the flat array, which must lie within it."""
    elements = x.ravel().tolist()
    if all(map(s.is_constant, positions.flat)):
        return mapped(elements.__getitem__, positions)
    if isinstance(elements[0], Complex):
        parts = (held(each, x.shape) for each in zip(*elements, strict=True))
        return mapped(Complex, *(_taken(each, positions) for each in parts))
    table = constant(np.array(elements)) if all(map(s.is_constant, elements)) else stored(elements)
    return mapped(lambda k: s.converted(table[k], s.kind_of(elements[0])), positions)


def _windows(
    shape: Sequence[int], starts: np.ndarray, sizes: Sequence[int], axes: Sequence[Sequence[int]]
) -> tuple[np.ndarray, np.ndarray]:
    """The flat positions that a gather reads, moved into the array; and which needed no moving."""
    offset_axes, collapsed, start_map, own_batch, index_batch = axes
    kept = [k for k in range(len(shape)) if k not in (*collapsed, *own_batch)]
    rank = len(kept) + starts.ndim - 1
    batch_axes = [k for k in range(rank) if k not in offset_axes]
    lengths = dict(zip(batch_axes, starts.shape, strict=False))
    lengths |= {axis: sizes[k] for axis, k in zip(offset_axes, kept, strict=True)}
    grid = np.indices([lengths[k] for k in range(rank)])
    strides = [math.prod(shape[k + 1 :]) for k in range(len(shape))]
    pairs = [*zip(offset_axes, kept, strict=True)]
    pairs += [(batch_axes[axis], k) for axis, k in zip(index_batch, own_batch, strict=True)]
    offsets = sum((grid[axis] * strides[k] for axis, k in pairs), np.zeros(grid.shape[1:], int))
    positions, inside = np.array(offsets, object), np.full(grid.shape[1:], True, object)
    for column, k in enumerate(start_map):
        start = starts[..., column : column + 1][(*grid[batch_axes], slice(None))][..., 0]
        moved = mapped(lambda x, k=k: s.minimum(s.maximum(x, 0), shape[k] - sizes[k]), start)
        positions = mapped(lambda x, y, k=k: add(x, multiply(y, strides[k])), positions, moved)
        inside = mapped(s.logical_and, inside, mapped(s.equal, start, moved))
    return positions, inside


def _gather(
    x: np.ndarray, starts: np.ndarray, *, dimension_numbers: Any, slice_sizes: Any, **more: Any
) -> np.ndarray:
    positions, inside = _windows(x.shape, starts, slice_sizes, dimension_numbers)
    found = _taken(x, positions)
    if more["mode"].name != "FILL_OR_DROP":
        return found
    filling = math.nan if more["fill_value"] is None else more["fill_value"]
    return mapped(lambda holds, element: where(holds, element, filling), inside, found)


def _dynamic_slice(x: np.ndarray, *starts: np.ndarray, slice_sizes: Any) -> np.ndarray:
    axes = range(x.ndim), (), range(x.ndim), (), ()
    return _taken(x, _windows(x.shape, np.stack(starts), slice_sizes, axes)[0])


def _placed(x: np.ndarray, windows: Any, updates: np.ndarray, combine: Rule) -> np.ndarray:
    result = x.ravel().tolist()
    for position, inside, update in zip(*(each.flat for each in (*windows, updates)), strict=True):
        if not (s.is_constant(position) and s.is_constant(inside)):
            raise NotImplementedError
        if inside:
            result[position] = combine(result[position], update)
    return held(result, x.shape)


def _scatter(combine: Rule) -> Rule:
    def rule(x: np.ndarray, starts: np.ndarray, updates: np.ndarray, **more: Any) -> np.ndarray:
        axes, sizes = more["dimension_numbers"], [1] * x.ndim
        kept = [k for k in range(x.ndim) if k not in (*axes[1], *axes[3])]
        for k, axis in zip(kept, axes[0], strict=True):
            sizes[k] = updates.shape[axis]
        positions, inside = _windows(x.shape, starts, sizes, axes)
        inside = np.full(inside.shape, True) if more["mode"].name == "CLIP" else inside
        return _placed(x, (positions, inside), updates, combine)

    return rule


def _dynamic_update(x: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    axes = range(x.ndim), (), range(x.ndim), (), ()
    positions = _windows(x.shape, np.stack(starts), update.shape, axes)[0]
    return _placed(x, (positions, np.full(update.shape, True)), update, lambda _, new: new)


def _solve(rows: np.ndarray) -> np.ndarray:
    *batch, size, width = rows.shape
    found = [linear.solved(each.tolist()) for each in rows.reshape(-1, size, width)]
    return held((x for each in found for row in each for x in row), (*batch, size, width - size))


def _iota(*, shape: Any, dimension: int, dtype: np.dtype, **_: Any) -> np.ndarray:
    return np.indices(shape)[dimension].astype(dtype).astype(object)


def _reshape(x: np.ndarray, *, new_sizes: Any, dimensions: Any, **_: Any) -> np.ndarray:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


def _rounded(x: np.ndarray, *, rounding_method: Any) -> np.ndarray:
    return mapped(partial(s.function, "nearbyint" if rounding_method else "round"), x)


RULES: dict[str, Rule] = {
    "argmax": _position_of(ORDERED["gt"]),
    "argmin": _position_of(s.less),
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *x, dimension: np.concatenate(x, dimension),
    "conv_general_dilated": _convolution,
    "convert_element_type": _conversion,
    "copy": lambda x: x,
    "cummax": partial(_running, s.maximum),
    "cummin": partial(_running, s.minimum),
    "cumprod": partial(_running, any_product),
    "cumsum": partial(_running, any_sum),
    "dot_general": _contraction,
    "fft": _fourier,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "integer_pow": lambda x, *, y: mapped(lambda base: power(base, y), x),
    "iota": _iota,
    "native_solve": _solve,
    "optimization_barrier": lambda *x: x,
    "pad": _pad,
    "platform_index": lambda *, platforms: held(
        (k for k, names in enumerate(platforms) if "cpu" in (names or ["cpu"])), ()
    ),
    "reduce_and": _reduction(s.logical_and, True),
    "reduce_max": _reduction(s.maximum, -math.inf),
    "reduce_min": _reduction(s.minimum, math.inf),
    "reduce_or": _reduction(s.logical_or, False),
    "reduce_prod": _reduction(any_product, 1.0),
    "reduce_sum": _reduction(any_sum, 0.0),
    "reshape": _reshape,
    "rev": lambda x, *, dimensions: np.flip(x, dimensions),
    "round": _rounded,
    "scatter": _scatter(lambda _, new: new),
    "scatter-add": _scatter(any_sum),
    "scatter-mul": _scatter(any_product),
    "select_n": lambda *x: mapped(selected, *x),
    "slice": _slice,
    "sort": _sort,
    "split": lambda x, *, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, *, dimensions: x.squeeze(tuple(dimensions)),
    "stack": lambda *x, axis: np.stack(x, axis),
    "stop_gradient": lambda x: x,
    "tile": lambda x, *, reps: np.tile(x, reps),
    "transpose": lambda x, *, permutation: x.transpose(permutation),
    "unstack": lambda x, *, axis: [np.moveaxis(x, axis, 0)[k, ...] for k in range(x.shape[axis])],
}
