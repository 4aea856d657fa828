"""The values of a network's quantities at t = 0."""

import math

from bifkit._model.formats.decoding import LineError, refusal
from bifkit._model.formats.sbml.calculus import in_order, names_in
from bifkit._model.formats.sbml.mathml import ONE, TIME, ZERO, rate_name
from bifkit._model.formats.sbml.network import Network, listed
from bifkit._model.text.expression import Name, Node, Number, operands, rewrite, walk
from bifkit._model.text.parser import APPLY
from bifkit._model.text.program import fold


def fill_gaps(network: Network) -> None:
    """Give the usual values to sizes and species that have none. A parameter has no usual one."""
    trees = [*network.formulas.values(), *network.initial.values()]
    needed = {node.name for node in walk(trees) if isinstance(node, Name)}
    starting = {*network.species, *network.states}
    needed |= starting
    missing = [x for x in network.lines if x not in network.formulas and x not in network.initial]
    missing = [name for name in missing if name in needed]
    homes = {each.getCompartment() for each in network.species.values()}
    for names, value, words in [
        ([name for name in missing if name in homes - starting], ONE, "size, and 1"),
        ([name for name in missing if name in starting], ZERO, "initial value, and 0"),
    ]:
        network.initial |= dict.fromkeys(names, value)
        network.doubts += [f"the file gives {listed(names)} no {words} is taken"] * bool(names)
    for name in missing:
        if name not in network.initial:
            raise LineError(f"{name} is used, but has no value", network.lines[name])


def check_histories(network: Network, initial: dict[str, Node]) -> None:
    """Before t = 0 a model's states stand still. In SBML, initial assignments hold there too,
    and rates are not those of the equations."""
    formulas = initial | network.formulas
    delayed = [parts[0] for node in walk(formulas.values()) if (parts := operands(node, "delay"))]
    timed, unsteady = set(names_in(TIME)), dict[str, str]()
    for name in in_order(formulas) if delayed else ():
        uses = names_in(formulas[name])
        if not timed.isdisjoint(uses):
            timed.add(name)
        if name in initial and name in timed:
            unsteady[name] = f"a history that varies with time (of {name})"
        elif name.endswith(rate_name("")):
            unsteady[name] = f"a delayed rate ({name})"
        elif name not in initial and (causes := [unsteady[x] for x in uses if x in unsteady]):
            unsteady[name] = causes[0]
    for node in walk(delayed):
        if isinstance(node, Name) and node.name in unsteady:
            raise refusal(unsteady[node.name])


def initial_values(formulas: dict[str, Node]) -> dict[str, float]:
    """`formulas` are the network's, with delayed states written out."""
    values: dict[Node, Node] = {TIME: ZERO}
    found: dict[str, float] = {}

    def rule(node: Node) -> Node:
        if isinstance(node, Name):
            return values[node]
        return operands(node, APPLY)[0] if operands(node, APPLY) else fold(node)

    for name in in_order(formulas):
        (values[Name(name)],) = rewrite([formulas[name]], rule)
        value = values[Name(name)]
        found[name] = value.value if isinstance(value, Number) else math.nan
    return found
