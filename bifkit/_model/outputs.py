"""Named quantities that results report beside the states."""

from functools import lru_cache

from bifkit._errors import BifkitError
from bifkit._model.field import REMEMBERED_FIELDS, Pairs
from bifkit._model.text.expression import Lagged, walk
from bifkit._model.text.program import Program
from bifkit._model.text.resolve import EntryError, Scope, checked_name, entry, signature


@lru_cache(REMEMBERED_FIELDS)
def output_program(
    outputs: Pairs, definitions: Pairs, states: tuple[str, ...], parameters: tuple[str, ...]
) -> Program:
    """An output may use the definitions and other outputs, and may share a definition's name."""
    defined = {signature(head)[0] for head, _ in definitions}
    for name, _ in outputs:
        with entry("outputs", name):
            if checked_name(name, "output") in ("t", *states, *parameters):
                raise BifkitError(f"the name {name!r} of an output is already in use")
    own = {name: text for name, text in outputs if name not in defined}
    try:
        scope, trees = Scope(states, parameters, dict(definitions) | own), []
    except EntryError as error:
        with entry("outputs", error.key):
            raise BifkitError(str(error).replace("definition of", "output", 1)) from None
    for name, text in outputs:
        with entry("outputs", name, f"in the output {name}"):
            trees.append(scope.resolve(text))
            if any(isinstance(node, Lagged) for node in walk(trees[-1:])):
                raise BifkitError("an output cannot use a delayed state")
    return Program(trees, states, parameters)
