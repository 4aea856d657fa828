"""Proofs that a planar model has no cycle."""

import threading
from concurrent.futures import Future
from dataclasses import replace

from bifkit._errors import BifkitError
from bifkit._model import checks
from bifkit._model.model import Model
from bifkit._model.text.expression import Lagged, Name, Node, walk
from bifkit._model.text.resolve import Scope, entry
from bifkit._proofs.limits import Clock, OutOfReach, OutOfTime
from bifkit._proofs.result import DulacResult

TIME_LIMIT = 20.0


def dulac(model: Model, h: str | float | None = None) -> DulacResult:
    """Try to prove that a planar text model has no cycle in the positive quadrant.

    By the Bendixson-Dulac criterion there is none where div(h f) keeps one sign. `h` is an
    expression in the states and parameters; without it, the family x^a y^b is searched. The answer
    comes within 20 seconds, and has `verdict`, `reason`, `h`, `divergence`, `counterexample` and
    `for_all_positive_parameters`.

    >>> result = bk.dulac(bk.example("osuna2025-a"), h="1/(x*y)")
    >>> no_cycle = result.verdict == "proved"
    """
    from bifkit._proofs.attempt import Attempt  # which imports SymPy

    _check_model(model)
    tree = None if h is None else _parsed(model, h)
    attempt = Attempt(model, Clock(0.95 * TIME_LIMIT))
    answer: Future[DulacResult] = Future()

    def work() -> None:
        try:
            answer.set_result(attempt.decide(tree))
        except OutOfReach as error:
            answer.set_result(replace(attempt.so_far, reason=str(error)))
        except BaseException as error:
            answer.set_exception(error)

    # The thread stops at its next look at the clock, but one step of SymPy's may outlast that.
    threading.Thread(target=work, daemon=True).start()
    try:
        return answer.result(TIME_LIMIT)
    except (TimeoutError, OutOfTime):
        return attempt.so_far
    finally:
        attempt.clock.end = 0.0


def _check_model(model: object) -> None:
    if not isinstance(model, Model):
        raise BifkitError(f"dulac needs a bifkit.Model first, not {type(model).__name__}")
    if model.discrete:
        raise BifkitError("Dulac's criterion is for flows, and does not hold for maps")
    if model.angles:
        raise BifkitError(
            "Dulac's criterion is for the plane, and does not rule out rotations of an angle"
        )
    if model._field.expressions is None:
        raise BifkitError("dulac needs the equations as text, not as a function")
    if len(model.states) != 2:
        raise BifkitError(f"dulac needs a planar model, with 2 states, not {len(model.states)}")
    if model._field.delay_count:
        raise BifkitError("Dulac's criterion does not hold for equations with delays")
    if model._field.forced:
        raise BifkitError("Dulac's criterion does not hold for equations that depend on the time t")


def _parsed(model: Model, h: object) -> Node:
    import sympy

    with entry("", "h", "in h"):
        text = checks.formula(str(h) if isinstance(h, sympy.Expr) else h, "h")
        tree = Scope(model.states, tuple(model.parameters), model.definitions).resolve(text)
    known = (*model.states, *model.parameters)
    for node in walk([tree]):
        if isinstance(node, Lagged) or (isinstance(node, Name) and node.name not in known):
            raise BifkitError("h may depend on the states and the parameters, but not on the time")
    return tree
