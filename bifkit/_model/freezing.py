"""A model in which some states stand still, as parameters: the fast subsystem."""

import inspect
from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp

from bifkit._errors import BifkitError
from bifkit._model.text.expression import Name, Node, operands, rewrite
from bifkit._model.text.parser import APPLY, parse, plain
from bifkit._model.text.printer import text_of


def _without_delays(text: str, frozen: set[str]) -> str:
    """What stands still has its present value at any delay."""

    def rule(node: Node) -> Node:
        head = (*operands(node, APPLY), None)[0]
        return head if isinstance(head, Name) and head.name in frozen else node

    tree = parse(text)
    (changed,) = rewrite([tree], rule)
    return text if changed is tree else text_of(changed)


class FrozenFunction:
    """The function of a model's remaining states. Unlike a closure, it can be pickled."""

    def __init__(self, model: Any, names: tuple[str, ...]) -> None:
        self.model, self.names, field = model, names, model._written
        taken = ["u", "p", *["t"] * field.forced, *["lagged"] * bool(field.delay_count)]
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
        self.__signature__ = inspect.Signature([inspect.Parameter(each, kind) for each in taken])

    def __call__(self, u: Any, p: Any, t: Any = 0.0, lagged: Any = None) -> Any:
        model = self.model
        kept = [name for name in model.states if name not in self.names]

        def whole(row: Any) -> Any:
            return jnp.stack(
                [p[x] if x in self.names else row[kept.index(x)] for x in model.states]
            )

        pasts = None if lagged is None else jnp.stack([whole(row) for row in lagged])
        values = jnp.array([p[name] for name in model.parameters], float)
        rates = model._written.rhs(whole(u), pasts, t, values)
        return jnp.stack([rates[model.states.index(name)] for name in kept])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FrozenFunction) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(self.names)


def frozen_recipe(model: Any, names: tuple[str, ...]) -> dict[str, Any]:
    if not names:
        raise BifkitError("name the states to freeze, as in model.freeze('z')")
    if len(names) == len(model.states):
        raise BifkitError("at least one state must stay free")
    if model.start is None:
        raise BifkitError("frozen states take their values from the start, and the model has none")

    def rest(table: Mapping[str, Any] | None) -> dict[str, Any]:
        return {name: value for name, value in (table or {}).items() if name not in names}

    recipe = model._recipe()
    recipe["parameters"] |= {name: model.start[name] for name in names}
    recipe |= {key: rest(recipe.get(key)) for key in ("domain", "start", "angles")}
    recipe["states"] = [name for name in model.states if name not in names]
    recipe["nonnegative"] = [name for name in model._nonnegative if name not in names]
    # A total that a frozen state shares is no longer conserved.
    for total, law in model._totals.items():
        if not set(law).isdisjoint(names):
            del recipe["totals"][total], recipe["parameters"][total]
    if model.equations is None:
        return recipe | {"function": FrozenFunction(model, names)}
    frozen = set(map(plain, names))
    for key in ("equations", "definitions") if model._field.delay_count else ():
        recipe[key] = {name: _without_delays(text, frozen) for name, text in recipe[key].items()}
    return recipe | {"equations": rest(recipe["equations"])}
