"""A right-hand side written for SciPy's solvers, run once on symbols to give a text model."""

import inspect
import re
import sysconfig
import traceback
import types
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from bifkit._errors import BifkitError, unknown_name
from bifkit._model import checks
from bifkit._model.functions import symbolic_terms
from bifkit._model.functions.symbolic_terms import Term, Unreadable, node_of, wrapped
from bifkit._model.text.expression import symbol
from bifkit._model.text.printer import Names, texts_of

_TIME = re.compile(r"_*(t|time|tt|t0|)_*", re.IGNORECASE)
_MAKERS = ["zeros", "ones", "empty", "full", "eye", "array", "asarray", "asanyarray"]
_MAKERS += ["zeros_like", "ones_like", "empty_like", "full_like"]


def scipy_recipe(f: Any, states: Any, parameters: Any, settings: Mapping[str, Any]) -> dict:
    if not callable(f):
        raise BifkitError(f"the model must be a function f(t, y, ...), not {type(f).__name__}")
    states, values = checks.names(states, "states"), checks.parameter_values(parameters)
    checks.check_names(states, values)
    elsewhere = re.findall(r"\w+", repr([settings[key] for key in ("period", "angles", "outputs")]))
    y = wrapped(np.array([Term(symbol(name)) for name in states], object))
    bound = _arguments(f, y, list(values), elsewhere)
    try:
        with np.errstate(all="ignore"):
            result = _Rebinding().of(f)(*bound.args, **bound.kwargs)
    except (Unreadable, Exception) as error:
        raise BifkitError(_explained(error)) from None
    if result is None:
        raise BifkitError("the function returns nothing; it must return the derivatives")
    try:
        rates = list(result) if isinstance(result, list | tuple) else np.ravel(np.array(result))
        trees = [node_of(rate) for rate in rates]
    except Unreadable as error:
        raise BifkitError(f"in what the function returns: {error}") from None
    if len(trees) != len(states):
        raise BifkitError(f"the function returns {len(trees)} values for {len(states)} states")
    names = Names([*states, *values, *elsewhere])
    equations, parts = texts_of(dict(zip(states, trees, strict=True)), names)
    name = settings["name"] or getattr(f, "__name__", "model").strip("<>")
    recipe = {"equations": equations, "definitions": parts, "parameters": values, "name": name}
    return dict(settings) | recipe


def _arguments(f: Any, y: Any, parameters: list[str], elsewhere: list[str]) -> Any:
    """The call of f. The first two arguments are the time and the state, in either order."""
    try:
        signature = inspect.signature(f)
    except (TypeError, ValueError):
        raise BifkitError("the function's arguments have no names; wrap it in a def") from None
    kinds = inspect.Parameter
    named = {k: p for k, p in signature.parameters.items() if "VAR" not in p.kind.name}
    leading = [k for k in list(named)[:2] if k not in parameters or k == "t"]
    leading = [k for k in leading if named[k].kind != kinds.KEYWORD_ONLY]
    times = [name for name in leading if _TIME.fullmatch(name)]
    times = ["t"] if "t" in times else times
    if len(leading) - len(times) != 1:
        raise BifkitError(
            f"cannot tell the time from the state in {getattr(f, '__name__', 'f')}{signature}; "
            "write f(t, y, ...) or f(y, t, ...), with the time named t"
        )
    given = {name: Term(symbol("t")) if name in times else y for name in leading}
    takes_any = any(p.kind == kinds.VAR_KEYWORD for p in signature.parameters.values())
    for name, argument in named.items():
        if name not in (*given, *parameters) and argument.default is kinds.empty:
            raise BifkitError(
                f"the function's argument {name!r} has no value; parameters are passed by name, "
                "so write f(t, y, a, b) and give parameters={'a': ..., 'b': ...}"
            )
    for name in parameters:
        if name in named or takes_any:
            given.setdefault(name, Term(symbol(name)))
        elif name not in elsewhere:
            raise unknown_name("argument of the function", name, list(named)[len(leading) :])
    positional = [k for k, p in named.items() if p.kind == kinds.POSITIONAL_ONLY]
    return signature.bind(*[given.pop(k, named[k].default) for k in positional], **given)


def _explained(error: BaseException) -> str:
    """The cause, with the last line that ran outside bifkit and the libraries."""
    libraries = tuple(sysconfig.get_path(key) for key in ("stdlib", "purelib", "platlib"))
    ran = traceback.extract_tb(error.__traceback__)
    frames = [x for x in ran if x.filename not in (__file__, symbolic_terms.__file__)]
    own = [each for each in frames if not each.filename.startswith(libraries)] or frames
    cause = str(error)
    if not isinstance(error, Unreadable):
        cause = f"run on symbols, it raises {type(error).__name__}: {error}"
        if "used as indices" in cause:
            cause += "; write np.where(condition, a, b) for a mask"
    if not own:
        return f"the function cannot be read: {cause}"
    last = own[-1]
    found = re.search(r"\bmath\.(?!pi|e\b|inf|tau)(\w+)", last.line or "")
    if found and "float" in cause:
        ours = re.sub(r"^a(?=sin|cos|tan)", "arc", found[1]).replace("pow", "power")
        ours = f"np.{ours}" if hasattr(np, ours) else f"scipy.special.{ours}"
        cause = f"{found[0]} takes only numbers; write {ours.replace('lgamma', 'gammaln')}"
    shown = f" ({last.line[:100]})" if last.line else ""
    return f"{last.filename}, line {last.lineno}{shown}: {cause}"


def _roomy(maker: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """The array that `maker` gives, but with room for symbols if it would hold floats."""
    if maker in (np.array, np.asarray, np.asanyarray):
        arguments, dtype = arguments[:1], (*arguments[1:], keywords.pop("dtype", None))[0]
        array = maker(*arguments, **keywords)
        if array.dtype == object and np.dtype(dtype).kind in "fO":
            return wrapped(array)
        array = array if dtype is None else array.astype(dtype)
    else:
        # What an empty array happens to hold must not get into the equations.
        array = getattr(np, maker.__name__.replace("empty", "zeros"))(*arguments, **keywords)
    is_float = isinstance(array, np.ndarray) and array.dtype.kind == "f"
    return wrapped(array.astype(object) if is_float else array)


class _NumPy:
    def __getattr__(self, name: str) -> Any:
        return partial(_roomy, getattr(np, name)) if name in _MAKERS else getattr(np, name)


class _Rebinding:
    """Copies of functions that see another `np`, so that `dy = np.zeros(3); dy[0] = ...` works.

    NumPy itself and the user's module stay as they are."""

    def __init__(self) -> None:
        self.copies: dict[Any, types.FunctionType] = {}
        self.spaces: dict[int, dict[str, Any]] = {}

    def of(self, f: Any) -> Any:
        if isinstance(f, partial):
            return partial(self.of(f.func), *f.args, **f.keywords)
        if isinstance(f, types.MethodType):
            return types.MethodType(self.of(f.__func__), f.__self__)
        if not isinstance(f, types.FunctionType):
            return self.of(f.__call__) if isinstance(f.__call__, types.MethodType) else f
        if f not in self.copies:
            is_new = id(f.__globals__) not in self.spaces
            space = self.spaces.setdefault(id(f.__globals__), dict(f.__globals__))
            cells = f.__closure__ and tuple(map(self._cell, f.__closure__))
            self.copies[f] = types.FunctionType(
                f.__code__, space, f.__name__, f.__defaults__, cells
            )
            self.copies[f].__kwdefaults__ = f.__kwdefaults__
            for name, value in list(space.items()) if is_new else ():
                is_sibling = (
                    type(value) is types.FunctionType and value.__globals__ is f.__globals__
                )
                space[name] = self.of(value) if is_sibling else _replaced(value)
        return self.copies[f]

    def _cell(self, cell: types.CellType) -> types.CellType:
        try:
            value = cell.cell_contents
        except ValueError:  # a variable that is not yet set
            return cell
        return cell if (new := _replaced(value)) is value else types.CellType(new)


def _replaced(value: Any) -> Any:
    if value is np:
        return _NumPy()
    return partial(_roomy, value) if any(value is getattr(np, x) for x in _MAKERS) else value
