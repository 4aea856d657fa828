"""Stand-ins for numbers and arrays, which write down what NumPy is asked to do with them."""

import math
from collections.abc import Callable
from functools import partial, reduce
from itertools import pairwise
from numbers import Real
from typing import Any, NoReturn

import numpy as np

from bifkit._model.text.expression import Node, Number, call, number
from bifkit._model.text.operations import ALIASES, BUILT_IN
from bifkit._model.text.program import fold

_ZERO, _ONE = number(0), number(1)


class Unreadable(BaseException):
    """What cannot become a formula. It is no `Exception`, so the function cannot swallow it."""


def _sum(a: Node, b: Node) -> Node:
    return b if a is _ZERO else a if b is _ZERO else call("+", a, b)


def _product(a: Node, b: Node) -> Node:
    """Without the zeros of a sparse matrix, which would make each state feed every other."""
    if a is _ZERO or b is _ZERO:
        return _ZERO
    return b if a is _ONE else a if b is _ONE else call("*", a, b)


_RENAMED = {"subtract": "-", "divide": "/", "power": "^", "float_power": "^", "negative": "neg"}
_RENAMED |= {"less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">=", "equal": "=="}
_RENAMED |= {"not_equal": "!=", "absolute": "abs", "fabs": "abs", "remainder": "mod"}
_RENAMED |= {"minimum": "min", "fmin": "min", "maximum": "max", "fmax": "max", "invert": "not"}
_RENAMED |= {"logical_and": "&", "bitwise_and": "&", "logical_or": "|", "bitwise_or": "|"}
_RENAMED |= {"logical_not": "not", "gammaln": "lgamma", "jv": "besselj", "iv": "besseli"}
_RENAMED |= {"yv": "bessely"} | ALIASES | {name: name for name in BUILT_IN}
# By the name of a ufunc of NumPy or SciPy.
_UFUNCS: dict[str, Callable[..., Node]] = {
    **{theirs: partial(call, ours) for theirs, ours in _RENAMED.items()},
    "add": _sum,
    "multiply": _product,
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "square": lambda x: call("^", x, number(2)),
    "reciprocal": lambda x: call("/", _ONE, x),
    "cbrt": lambda x: call("*", call("sign", x), call("^", call("abs", x), number(1 / 3))),
    "exp2": lambda x: call("^", number(2), x),
    "hypot": lambda a, b: call("sqrt", call("+", call("*", a, a), call("*", b, b))),
    "floor_divide": lambda a, b: call("floor", call("/", a, b)),
    "heaviside": lambda x, at_zero: call("if", call("==", x, _ZERO), at_zero, call("heav", x)),
    "clip": lambda x, low, high: call("min", call("max", x, low), high),
    "expit": lambda x: call("/", _ONE, call("+", _ONE, call("exp", call("neg", x)))),
    "exprel": lambda x: call("/", call("expm1", x), x),
    "deg2rad": lambda x: call("*", x, number(math.pi / 180)),
    "radians": lambda x: call("*", x, number(math.pi / 180)),
}


def node_of(value: Any) -> Node:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, Term):
        return value.node
    if isinstance(value, Real | np.bool_):
        return number(float(value))
    raise Unreadable(f"expected a real number, not {type(value).__name__}")


def _value_of(node: Node) -> "Term | float":
    node = fold(node)
    return node.value if isinstance(node, Number) else Term(node)


def _bare(value: Any) -> Any:
    """The same in plain arrays of objects, on which NumPy does not call back."""
    if isinstance(value, Term):
        return np.array(value, object)
    if isinstance(value, list | tuple):
        return np.array(value, object)
    return value.view(np.ndarray) if isinstance(value, Terms) else value


def wrapped(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(Terms) if value.ndim else value.item()
    return type(value)(map(wrapped, value)) if type(value) in (list, tuple) else value


def _has_terms(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(map(_has_terms, value.flat))
    return any(map(_has_terms, value)) if type(value) in (list, tuple) else isinstance(value, Term)


def _numeric(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_numeric, value))
    return _bare(value).astype(float) if isinstance(value, Terms) else value


def _elementwise(rule: Callable[..., Node], count: int) -> Any:
    def apply(*values: Any) -> Any:
        return _value_of(rule(*map(node_of, values)))

    # With an identity, NumPy lets it reduce over several axes.
    return np.frompyfunc(apply, count, 1, identity=None)


def _run_ufunc(ufunc: np.ufunc, method: str, inputs: tuple, keywords: dict[str, Any]) -> Any:
    (out,) = keywords.pop("out", (None,))
    for key in ("dtype", "casting", "subok"):
        keywords.pop(key, None)
    if isinstance(out, np.ndarray) and out.dtype != object:
        raise Unreadable("an array of floats cannot hold a formula; make it with np.zeros_like(y)")
    if keywords.get("where", True) is not True:
        raise Unreadable("where= cannot be read; write np.where(condition, a, b)")
    if method != "at" and not _has_terms(inputs):
        result = getattr(ufunc, method)(*_numeric(inputs), **keywords)
        result = result.astype(object) if result.dtype.kind == "f" and result.ndim else result
    elif ufunc is np.matmul:
        result = np.matmul(*map(_bare, inputs))
    elif ufunc.__name__ in _UFUNCS:
        operation = _elementwise(_UFUNCS[ufunc.__name__], ufunc.nin)
        given = [x if method == "at" and k == 1 else _bare(x) for k, x in enumerate(inputs)]
        result = getattr(operation, method)(*given, **keywords)
    else:
        raise Unreadable(f"{ufunc.__name__} is not among the functions of a model")
    if not isinstance(out, np.ndarray):
        return wrapped(result)
    out[...] = result
    return out


def _where(condition: Any, a: Any, b: Any) -> Any:
    return wrapped(_elementwise(partial(call, "if"), 3)(*map(_bare, (condition, a, b))))


def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    pairs = reversed(list(zip(condlist, choicelist, strict=True)))
    return reduce(lambda rest, pair: _where(pair[0], pair[1], rest), pairs, default)


def _clip(a: Any, a_min: Any = None, a_max: Any = None) -> Any:
    a = a if a_min is None else np.maximum(a, a_min)
    return a if a_max is None else np.minimum(a, a_max)


def _interp(x: Any, xp: Any, fp: Any) -> Any:
    total = fp[0]
    for (left, a), (right, b) in pairwise(zip(xp, fp, strict=True)):
        total = total + (b - a) * _clip((x - left) / (right - left), 0.0, 1.0)
    return total


def _norm(x: Any, *, axis: int | None = None) -> Any:
    return np.sqrt(np.sum(np.square(x), axis=axis))


_FUNCTIONS: dict[Any, Callable[..., Any]] = {np.where: _where, np.select: _select, np.clip: _clip}
_FUNCTIONS |= {np.interp: _interp, np.linalg.norm: _norm}


def _run_function(function: Any, arguments: tuple, keywords: dict[str, Any]) -> Any:
    makes = function in (np.zeros_like, np.ones_like, np.empty_like, np.full_like)
    if makes and np.dtype(keywords.get("dtype")).kind in "fO":
        fill = float(function is np.ones_like)
        if function is np.full_like:
            fill = keywords["fill_value"] if "fill_value" in keywords else arguments[1]
        return wrapped(np.full(keywords.get("shape", _bare(arguments[0]).shape), fill, object))
    if function in _FUNCTIONS and _has_terms([*arguments, *keywords.values()]):
        return _FUNCTIONS[function](*arguments, **keywords)
    if function.__module__ == "numpy.linalg" and not _has_terms(arguments):
        return function(*_numeric(arguments), **keywords)
    # NumPy's own code only moves the elements about, or calls ufuncs on them.
    return wrapped(function._implementation(*arguments, **keywords))


class _Recording:
    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, /, *inputs: Any, **keywords: Any
    ) -> Any:
        return _run_ufunc(ufunc, method, inputs, keywords)

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        return _run_function(function, arguments, keywords)


class Term(_Recording, np.lib.mixins.NDArrayOperatorsMixin):
    """A number that depends on the states, the parameters or the time."""

    def __init__(self, node: Node) -> None:
        self.node = node

    def __getattr__(self, name: str) -> Any:
        # On a plain array of objects, np.exp calls each element's method exp.
        if isinstance(ufunc := vars(np).get(name), np.ufunc):
            return partial(ufunc, self)
        raise AttributeError(f"a symbol has no attribute {name!r}")

    def __bool__(self) -> NoReturn:
        raise Unreadable(
            "an if, and, or, min or max on a state, a parameter or the time cannot be read; "
            "write np.where(condition, a, b), & and |, np.minimum or np.maximum"
        )

    def __float__(self) -> NoReturn:
        raise Unreadable(
            "a symbol cannot become a float; write np.exp for math.exp and the like, "
            "leave out float(...), and make arrays with np.zeros_like(y)"
        )

    def __index__(self) -> NoReturn:
        raise Unreadable(
            "a count or an index cannot be a state or a parameter; make it a constant, "
            "write np.floor for int, and np.where(condition, a, b) for a mask"
        )


class Terms(_Recording, np.ndarray):  # type: ignore[misc]
    """An array of `Term`s and numbers."""

    def astype(self, dtype: Any, *rest: Any, **keywords: Any) -> Any:
        if np.dtype(dtype).kind == "f":
            return self.copy()
        return _bare(self).astype(dtype, *rest, **keywords)
