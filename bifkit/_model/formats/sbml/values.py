"""The values of a network's quantities at t = 0."""

import math

from bifkit._model.formats.decoding import LineError, refusal
from bifkit._model.formats.sbml.calculus import in_order, names_in
from bifkit._model.formats.sbml.mathml import ONE, TIME, ZERO
from bifkit._model.formats.sbml.network import Network, listed
from bifkit._model.text.expression import Name, Node, Number, operands, rewrite, walk
from bifkit._model.text.parser import APPLY
from bifkit._model.text.program import fold


def fill_gaps(network: Network) -> None:
    """Give the usual values to sizes and species that have none. A parameter has no usual one."""
    trees = [*network.formulas.values(), *network.initial.values()]
    needed = {node.name for node in walk(trees) if isinstance(node, Name)}
    needed |= {*network.species, *network.states}
    missing = [x for x in network.lines if x not in network.formulas and x not in network.initial]
    missing = [name for name in missing if name in needed]
    homes = {each.getCompartment() for each in network.species.values()}
    for names, value, words in [
        ([name for name in missing if name in homes], ONE, "size, and 1"),
        ([name for name in missing if name in network.species], ZERO, "initial value, and 0"),
    ]:
        network.initial |= dict.fromkeys(names, value)
        network.doubts += [f"the file gives {listed(names)} no {words} is taken"] * bool(names)
    for name in missing:
        if name not in network.initial:
            raise LineError(f"{name} is used, but has no value", network.lines[name])


def initial_values(network: Network, formulas: dict[str, Node]) -> dict[str, float]:
    """`formulas` are the network's, with delayed states written out."""
    values: dict[Node, Node] = {TIME: ZERO}
    found: dict[str, float] = {}

    def rule(node: Node) -> Node:
        if isinstance(node, Name):
            return values[node]
        return operands(node, APPLY)[0] if operands(node, APPLY) else fold(node)

    delayed = {parts[0] for node in walk(formulas.values()) if (parts := operands(node, APPLY))}
    timed = set(names_in(TIME))
    for name in in_order(formulas):
        (values[Name(name)],) = rewrite([formulas[name]], rule)
        value = values[Name(name)]
        found[name] = value.value if isinstance(value, Number) else math.nan
        if not timed.isdisjoint(names_in(formulas[name])):
            timed.add(name)
            # An initial assignment also holds before t = 0.
            if Name(name) in delayed:
                raise refusal(f"a history that varies with time (of {name})", network.lines[name])
    return found
