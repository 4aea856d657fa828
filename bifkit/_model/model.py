"""The model: equations, parameter values, and where to look."""

import html
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from bifkit._errors import BifkitError, unknown_name
from bifkit._model import checks
from bifkit._model.angles import check_angles, declared, period_formulas
from bifkit._model.field import Field, text_field
from bifkit._model.freezing import frozen_recipe
from bifkit._model.functions.function_field import FunctionField, Layout, shared, traced_field
from bifkit._model.functions.pickling import imprint, restored_field
from bifkit._model.maps import increment
from bifkit._model.outputs import output_program
from bifkit._model.text.parser import plain
from bifkit._model.text.program import Program
from bifkit._model.text.resolve import entry
from bifkit._model.timing import check_delays, check_period
from bifkit._model.totals import Totals, checked_totals, start_with, totals_at
from bifkit._settings import with_own_settings

State = Mapping[str, float] | Sequence[float] | np.ndarray
Domain = Mapping[str, Sequence[float]]
Angles = Mapping[str, float | str] | Iterable[str]
Recipe = dict[str, Any]
_REPLACEABLE = ("domain", "start", "log", "period", "name", "angles", "discrete", "outputs")
_SHOWN = 20


class Model:
    """Differential equations as text: ordinary, delayed (`x(t - tau)`) or forced (`t`).

    `equations` maps each state to its time derivative. `definitions` names subexpressions and
    functions. `domain` is the box in which equilibria and attractors are looked for, and `start`
    an initial state. `log` names the states and parameters that span orders of magnitude.
    `period` is the forcing period, as a number or an expression. `angles` names the states that
    are periodic, with their periods if those are not 2π. With `discrete`, the model is a map, and
    each equation gives the state's next value. `outputs` names further quantities to report.
    Models are immutable.

    >>> model = bk.Model(
    ...     {"x": "x*(1 - x/K) - y*uptake(x)", "y": "y*(uptake(x) - m)"},
    ...     parameters={"K": 2.0, "m": 0.4},
    ...     definitions={"uptake(s)": "s/(1 + s)"},
    ...     domain={"x": (0, 10), "y": (0, 10)},
    ... )
    """

    name: str
    states: tuple[str, ...]
    parameters: Mapping[str, float]
    equations: Mapping[str, str] | None
    definitions: Mapping[str, str]
    domain: Mapping[str, tuple[float, float]] | None
    start: Mapping[str, float] | None
    log: tuple[str, ...]
    period: float | str | None
    angles: Mapping[str, float | str]
    discrete: bool
    outputs: Mapping[str, str]
    _periods: np.ndarray  # of each state; 0 if it is no angle
    _outputs: Program
    _totals: Totals
    _nonnegative: tuple[str, ...]  # states that a file declares so, such as species
    _function: Callable[..., Any] | None
    _delays: tuple[str, ...]
    _xppaut: Mapping[str, Any] | None  # the metadata of an .ode file, whose names ignore case
    _written: Field  # the equations as they are given
    _field: Field  # the same, or for a map its increment
    _values: np.ndarray

    def __init__(
        self,
        equations: Mapping[str, str],
        parameters: Mapping[str, float] | None = None,
        *,
        definitions: Mapping[str, str] | None = None,
        domain: Domain | None = None,
        start: State | None = None,
        log: Iterable[str] | None = None,
        period: float | str | None = None,
        name: str | None = None,
        angles: Angles | None = None,
        discrete: bool = False,
        outputs: Mapping[str, str] | None = None,
    ) -> None:
        source = {"equations": equations, "definitions": definitions, "parameters": parameters}
        settings: Recipe = {"domain": domain, "start": start, "log": log, "period": period}
        settings |= {"name": name, "angles": angles, "discrete": discrete, "outputs": outputs}
        self._build(source | settings)

    @classmethod
    def from_function(
        cls,
        f: Callable[..., Any],
        states: Sequence[str],
        parameters: Mapping[str, float] | None = None,
        *,
        delays: Sequence[float | str] | None = None,
        domain: Domain | None = None,
        start: State | None = None,
        log: Iterable[str] | None = None,
        period: float | str | None = None,
        name: str | None = None,
        angles: Angles | None = None,
        discrete: bool = False,
        outputs: Mapping[str, str] | None = None,
    ) -> "Model":
        """A model from a JAX function `f(u, p)`, with `u` an array and `p.K` a parameter.

        If `f` also names `t`, it is given the time. If it names `lagged`, it is given the state
        at each of the `delays` (numbers, or expressions in the parameters), one row a delay.

        >>> def hutchinson(u, p, lagged):
        ...     return p.r * u * (1 - lagged[0])
        >>> model = bk.Model.from_function(hutchinson, ["x"], {"r": 1.0}, delays=[1.0])
        """
        if not callable(f):
            raise BifkitError(f"the model must be a function f(u, p), not {type(f).__name__}")
        source = {"function": f, "states": states, "delays": delays, "parameters": parameters}
        settings: Recipe = {"domain": domain, "start": start, "log": log, "period": period}
        settings |= {"name": name, "angles": angles, "discrete": discrete, "outputs": outputs}
        return build_model(source | settings)

    @classmethod
    def from_scipy(
        cls,
        f: Callable[..., Any],
        states: Sequence[str],
        parameters: Mapping[str, float] | None = None,
        *,
        domain: Domain | None = None,
        start: State | None = None,
        log: Iterable[str] | None = None,
        period: float | str | None = None,
        name: str | None = None,
        angles: Angles | None = None,
        discrete: bool = False,
        outputs: Mapping[str, str] | None = None,
    ) -> "Model":
        """A text model from `f(t, y, a, b)` or `f(y, t, a, b)`, written with NumPy for SciPy.

        Parameters are passed by name. `f` is run once, on symbols.

        >>> def pendulum(t, y, damping):
        ...     return [y[1], -damping * y[1] - np.sin(y[0])]
        >>> model = bk.Model.from_scipy(pendulum, ["phi", "omega"], {"damping": 0.25})
        """
        from bifkit._model.functions.symbolic_scipy import scipy_recipe

        settings: Recipe = {"domain": domain, "start": start, "log": log, "period": period}
        settings |= {"name": name, "angles": angles, "discrete": discrete, "outputs": outputs}
        return build_model(scipy_recipe(f, states, parameters, settings))

    @classmethod
    def from_sympy(
        cls,
        equations: Mapping[Any, Any],
        parameters: Mapping[Any, Any] | None = None,
        *,
        definitions: Mapping[Any, Any] | None = None,
        domain: Mapping[Any, Sequence[Any]] | None = None,
        start: Mapping[Any, Any] | State | None = None,
        log: Iterable[Any] | None = None,
        period: Any = None,
        name: str | None = None,
        angles: Mapping[Any, Any] | Iterable[Any] | None = None,
        discrete: bool = False,
        outputs: Mapping[Any, Any] | None = None,
    ) -> "Model":
        """A text model from SymPy's expressions. Wherever a name is asked for, a symbol will do.

        >>> import sympy
        >>> x, r = sympy.symbols("x r")
        >>> model = bk.Model.from_sympy({x: r * x - x**3}, {r: 1.0})
        """
        from bifkit._model.functions.symbolic_sympy import sympy_recipe  # SymPy is slow to import

        settings: Recipe = {"domain": domain, "start": start, "log": log, "period": period}
        settings |= {"name": name, "angles": angles, "discrete": discrete, "outputs": outputs}
        settings["definitions"] = definitions
        return build_model(sympy_recipe(equations, parameters, settings))

    def with_parameters(self, /, **values: float) -> "Model":
        """A copy with other parameter values. Giving `t` freezes the time of a forced model.

        >>> model = bk.example("song2025").with_parameters(c=0.15)
        """
        changes: dict[str, Any] = {"parameters": dict(self.parameters)}
        for name, value in values.items():
            if self._field.forced and self._match(name, ("t",)):
                changes["parameters"]["t"], changes["period"] = value, None
            elif self._xppaut is not None and name.lower() == "t" and "t" not in self.parameters:
                checks.finite(value, "the time t")  # the file may use t only in what is left out
            else:
                changes["parameters"][self._parameter_name(name)] = value
        wanted = checks.parameter_values(changes["parameters"])
        if self._totals and self.start:
            changes["start"] = start_with(self._totals, self.start, wanted)
        if len(changes) > 1 or self.angles or self._field.delay_count or self.period is not None:
            return self._changed(changes)
        model = object.__new__(Model)  # nothing else depends on the values
        vars(model).update(vars(self), parameters=MappingProxyType(wanted), _values=_frozen(wanted))
        return model

    def replace(self, **changes: Any) -> "Model":
        """A copy with another `domain`, `start`, `log`, `period`, `name`, `angles`, `discrete` or
        `outputs`. None removes one.

        >>> model = bk.example("song2025").replace(domain={"x": (0, 1), "y": (0, 1)})
        """
        for key in changes:
            if key not in _REPLACEABLE:
                raise unknown_name("setting", key, _REPLACEABLE)
        if self._totals and changes.get("start") is not None:
            start = dict(zip(self.states, self._state_vector(changes["start"]), strict=True))
            changes["parameters"] = dict(self.parameters) | totals_at(self._totals, start)
        return self._changed(changes)

    def freeze(self, *states: str) -> "Model":
        """A copy in which these states are parameters, at their values in `start`.

        Freezing the slow states leaves the fast subsystem.

        >>> fast = bk.example("lorenz").replace(start=[1, 1, 20]).freeze("z")
        """
        return build_model(frozen_recipe(self, tuple(dict.fromkeys(map(self._state_name, states)))))

    @property
    def metadata(self) -> dict[str, dict[str, str]]:
        """What an XPPAUT file holds beside its equations: `options`, `aux` and `history`."""
        return {key: dict(part) for key, part in (self._xppaut or {}).items()}

    def _outputs_at(self, u: np.ndarray, p: np.ndarray, t: Any = np.nan) -> np.ndarray:
        """The outputs [..., output] at all the states. One that uses t needs a time."""
        return self._outputs.numpy(u, None, t, p)

    def _changed(self, changes: dict[str, Any]) -> "Model":
        return build_model(self._recipe() | changes | {"field": self._written})

    @with_own_settings
    def _build(self, recipe: Mapping[str, Any]) -> None:
        put = self.__dict__.update
        function, name, period = recipe.get("function"), recipe.get("name"), recipe.get("period")
        if name is not None and not isinstance(name, str):
            raise BifkitError(f"a model's name must be text, not {type(name).__name__}")
        with entry("", "period"):
            period_text = None if period is None else checks.formula(period, "the period")
        parameters = checks.parameter_values(recipe.get("parameters"))
        equations = checks.formulas(recipe.get("equations"), "equations")
        definitions = checks.formulas(recipe.get("definitions"), "definitions")
        states = checks.names(recipe["states"], "states") if function else tuple(equations)
        checks.check_names(states, parameters)
        put(states=states, parameters=MappingProxyType(parameters), _xppaut=recipe.get("xppaut"))
        if period_text and self._xppaut is not None:
            period_text = self._respelt(period_text)
        delays, discrete = checks.delays(recipe.get("delays")), checks.flag(recipe, "discrete")
        with entry("", "angles"):
            angles = declared(recipe.get("angles"), self._state_name)
        outputs = checks.formulas(recipe.get("outputs"), "outputs")
        field: Field
        if function:
            field = _function_field(recipe, Layout(states, tuple(parameters), delays, period_text))
        else:
            pairs = tuple(equations.items()), tuple(definitions.items())
            field = text_field(*pairs, tuple(parameters), period_text, tuple(angles) * discrete)
        values = _frozen(parameters)
        periods = _angle_periods(angles, field, values)
        known_signs = recipe.get("nonnegative") or ()
        texts = tuple(outputs.items()), tuple(definitions.items()) * bool(outputs)
        with entry("", "discrete"):
            put(_written=field, _field=increment(field, periods) if discrete else field)
        put(
            name=name or getattr(function, "__name__", "model").strip("<>"),
            equations=None if function else MappingProxyType(equations),
            definitions=MappingProxyType(definitions),
            period=period if period is None or isinstance(period, str) else float(period),
            _function=function,
            _delays=delays,
            angles=MappingProxyType(angles),
            discrete=discrete,
            outputs=MappingProxyType(outputs),
            _periods=periods,
            _outputs=output_program(*texts, states, tuple(parameters)),
            _totals=checked_totals(recipe.get("totals"), states, parameters),
            _nonnegative=tuple(map(self._state_name, checks.names(known_signs, "nonnegative"))),
            _values=values,
        )
        self._place(recipe.get("domain"), recipe.get("start"), recipe.get("log"))
        check_delays(field, values)
        with entry("", "period"):
            check_period(self, values)
        check_angles(self, values, periods, discrete)

    def _place(self, domain: Any, start: Any, log: Any) -> None:
        """Check and set where to look."""
        box = checks.box(domain, self._state_name)
        box = {state: box[state] for state in self.states if state in box}
        if start is not None:
            with entry("", "start"):
                vector = self._state_vector(start).tolist()
            start = MappingProxyType(dict(zip(self.states, vector, strict=True)))
        with entry("", "log"):
            known = (*self.states, *self.parameters)
            given = () if log is None else checks.names(log, "log")
            log = tuple(dict.fromkeys(self._find("name in log", each, known) for each in given))
            for name in log:
                if name in self.angles:
                    raise BifkitError(f"{name} is an angle, so it cannot be logarithmic")
                if name in box and box[name][0] < 0:
                    raise BifkitError(f"{name} is logarithmic, so its domain cannot be negative")
        self.__dict__.update(domain=MappingProxyType(box) if box else None, start=start, log=log)

    def _respelt(self, text: str) -> str:
        known = (*self.parameters, "pi")
        return re.sub(r"\w+", lambda word: self._match(word[0], known) or word[0], text)

    def _match(self, name: object, known: Iterable[str]) -> str | None:
        if not isinstance(name, str):
            return None
        if name in known:
            return name
        fold = str if self._xppaut is None else str.lower
        return next((each for each in known if fold(plain(each)) == fold(plain(name))), None)

    def _find(self, what: str, name: object, known: Iterable[str]) -> str:
        found = self._match(name, known)
        if found is None:
            raise unknown_name(what, name, known)
        return found

    def _parameter_name(self, name: str) -> str:
        if self._match(name, self.states):
            raise BifkitError(f"{name!r} is a state, not a parameter")
        if self._match(name, self.definitions):
            raise BifkitError(f"{name!r} is a definition, not a parameter")
        return self._find("parameter", name, self.parameters)

    def _state_name(self, name: str) -> str:
        if self._match(name, self.parameters):
            raise BifkitError(f"{name!r} is a parameter, not a state")
        return self._find("state", name, self.states)

    def _state_vector(self, state: Any) -> np.ndarray:
        if hasattr(state, "keys"):
            given = {self._state_name(name): state[name] for name in list(state.keys())}
            if len(given) < len(state):
                raise BifkitError("the state gives one name twice")
            if missing := [name for name in self.states if name not in given]:
                raise BifkitError(f"the state has no value for {', '.join(missing[:12])}")
            values = [given[name] for name in self.states]
        else:
            values = list(state) if np.iterable(state) and not isinstance(state, str) else [state]
        if len(values) != len(self.states):
            raise BifkitError(
                f"a state needs {len(self.states)} values ({', '.join(self.states[:12])}), "
                f"not {len(values)}"
            )
        pairs = zip(self.states, values, strict=True)
        return np.array([checks.finite(value, f"the value of {name}") for name, value in pairs])

    def _description(self) -> dict[str, Any]:
        description: dict[str, Any] = {
            "name": self.name,
            "states": list(self.states),
            "parameters": dict(self.parameters),
            "domain": self.domain and {name: list(ends) for name, ends in self.domain.items()},
            "start": self.start and dict(self.start),
            "log": list(self.log),
            "period": self.period,
        }
        # Only where they are used, so that other models are described as they always were.
        totals = {name: dict(law) for name, law in self._totals.items()}
        further = {"angles": dict(self.angles), "discrete": self.discrete, "totals": totals}
        further |= {"outputs": dict(self.outputs), "nonnegative": list(self._nonnegative)}
        description |= {key: value for key, value in further.items() if value}
        if self.equations is None:
            return description | {"delays": list(self._delays)}
        description |= {"equations": dict(self.equations), "definitions": dict(self.definitions)}
        if self._xppaut is not None:
            description["xppaut"] = self.metadata
        return description

    def _recipe(self) -> dict[str, Any]:
        return self._description() | {"function": self._function}

    def _fingerprint(self) -> str | None:
        return self._written.fingerprint if isinstance(self._written, FunctionField) else None

    @with_own_settings
    def __reduce__(self) -> tuple[Any, ...]:
        if isinstance(self._written, FunctionField):
            return build_model, (self._recipe() | {"imprint": imprint(self._written)},)
        return build_model, (self._recipe(),)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError("models are immutable; use with_parameters or replace")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("models are immutable; use with_parameters or replace")

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Model)
            and self._recipe() == other._recipe()
            and tuple(self.parameters) == tuple(other.parameters)
            and self._fingerprint() == other._fingerprint()
        )

    def __hash__(self) -> int:
        return hash((self.states, tuple(self.parameters.items())))

    def _rows(self) -> list[tuple[str, str]]:
        def listed(items: Iterable[str]) -> str:
            items = list(items)
            return ", ".join(items[:_SHOWN]) + (", ..." if len(items) > _SHOWN else "")

        mark = "(t+1)" if self.discrete else "'"
        rows = [(state + mark, text) for state, text in (self.equations or {}).items()]
        rows += self.definitions.items()
        if len(rows) > 2 * _SHOWN:
            rows = [*rows[: 2 * _SHOWN], ("...", f"{len(rows) - 2 * _SHOWN} more")]
        domain, periods = (self.domain or {}).items(), zip(self.states, self._periods, strict=True)
        settings = {
            "states": "" if self.equations else listed(self.states),
            "delays": listed(self._delays),
            "parameters": listed(f"{k} = {v:.10g}" for k, v in self.parameters.items()),
            "domain": listed(f"{k} in [{low:g}, {high:g}]" for k, (low, high) in domain),
            "start": listed(f"{k} = {v:.10g}" for k, v in (self.start or {}).items()),
            "log": listed(self.log),
            "period": "" if self.period is None else str(self.period),
            "angles": listed(f"{k} mod {v:.10g}" for k, v in periods if v),
            "outputs": listed(f"{k} = {v}" for k, v in self.outputs.items()),
        }
        return [(f"{left} =", right) for left, right in rows] + [
            (f"{key}:", text) for key, text in settings.items() if text
        ]

    def __repr__(self) -> str:
        return "\n  ".join([f"Model {self.name!r}", *(" ".join(row) for row in self._rows())])

    def _repr_html_(self) -> str:
        rows = "".join(
            f'<tr><th>{html.escape(left)}</th><td style="text-align: left">'
            f"<code>{html.escape(right)}</code></td></tr>"
            for left, right in self._rows()
        )
        return f"<table><caption>{html.escape(self.name)}</caption>{rows}</table>"


def _frozen(parameters: Mapping[str, float]) -> np.ndarray:
    values = np.array(list(parameters.values()), float)
    values.flags.writeable = False
    return values


def _angle_periods(angles: Mapping[str, float | str], field: Field, p: np.ndarray) -> np.ndarray:
    if not angles:
        return np.zeros(field.size)
    periods = period_formulas(angles, field).numpy(None, None, None, p)
    for name, period in zip(field.states, periods, strict=True):
        if name in angles and not 0 < period < np.inf:
            with entry("angles", name):
                raise BifkitError(f"the period of {name} must be positive, not {period:g}")
    return periods


def _function_field(recipe: Mapping[str, Any], layout: Layout) -> FunctionField:
    """A copy or a pickle of a model keeps the trace from when the model was made."""
    if kept := recipe.get("field"):
        return kept if kept.layout == layout else kept.retimed(layout)
    if saved := recipe.get("imprint"):
        return restored_field(recipe["function"], layout, saved)
    return shared(traced_field(recipe["function"], layout))


def build_model(recipe: Mapping[str, Any]) -> Model:
    """A model from the keys of `Model._description`, and `function` if it has one."""
    model = object.__new__(Model)
    model._build(recipe)
    return model
