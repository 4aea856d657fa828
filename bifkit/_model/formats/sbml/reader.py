"""An SBML file as the arguments of a text model."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from bifkit._model.field import text_field
from bifkit._model.formats.decoding import LineError
from bifkit._model.formats.sbml.calculus import in_order, names_in, with_delays
from bifkit._model.formats.sbml.mathml import ONE, TIME, rate_name
from bifkit._model.formats.sbml.moieties import conserved_sums
from bifkit._model.formats.sbml.network import Network, listed
from bifkit._model.formats.sbml.values import check_histories, fill_gaps, initial_values
from bifkit._model.text.expression import Call, Name, Node, number, operands, rewrite, symbol, walk
from bifkit._model.text.parser import APPLY
from bifkit._model.text.printer import Names, texts_of
from bifkit._model.totals import totals_at


def read_network(model: Any) -> tuple[dict[str, Any], list[str]]:
    """The arguments of a model, and warnings."""
    network = Network(model)
    fill_gaps(network)
    states, doubts = network.states, network.doubts
    initial = {name: tree for name, tree in network.initial.items() if name not in network.formulas}
    check_histories(network, initial)
    formulas, initial = _with_delays(network, initial)
    values = initial_values(initial | formulas)
    for name in states:
        if not math.isfinite(values[name]):
            raise LineError(f"the initial value of {name} is {values[name]}", network.lines[name])
    parameters, constants = _constants(network, initial, values)
    equations = {name: formulas[rate_name(name)] for name in states}
    used = {node.name for node in walk(formulas.values()) if isinstance(node, Name)}
    rates = {rate_name(name) for name in states}
    definitions = constants | {x: f for x, f in formulas.items() if x in used or x not in rates}

    trees = [*equations.values(), *definitions.values()]
    names, spelt = _spelling([*states, *parameters, *definitions], trees, doubts)
    start = {spelt[name]: values[name] for name in states}
    tables = [
        {spelt[name]: _respelt(tree, spelt) for name, tree in table.items()}
        for table in (equations, definitions)
    ]
    if not states:
        clock = names.fresh("time")
        tables[0][clock], start[clock] = ONE, 0.0
        doubts.append(f"it has no differential equation, so its one state is the clock {clock}")
    texts, parts = texts_of(tables[0] | tables[1], names)
    totals = _totals(network, spelt, names)
    recipe = {
        "equations": {name: texts[name] for name in tables[0]},
        "definitions": {name: texts[name] for name in tables[1]} | parts,
        "parameters": {spelt[x]: values[x] for x in parameters} | totals_at(totals, start),
        "start": start,
        "totals": totals,
        "outputs": {spelt[name]: spelt[name] for name in _outputs(network, formulas)},
    }
    species = [spelt[name] for name in states if name in network.species]
    return recipe | {"nonnegative": _nonnegative(recipe, species)}, list(dict.fromkeys(doubts))


def _with_delays(
    network: Network, initial: Mapping[str, Node]
) -> tuple[dict[str, Node], dict[str, Node]]:
    # Initial assignments go under other names, so that they are not taken for rules.
    both = network.formulas | {f"{name}(0)": tree for name, tree in initial.items()}
    both = with_delays(both, set(network.states), network.varying)
    return {x: both[x] for x in network.formulas}, {x: both[f"{x}(0)"] for x in initial}


def _constants(
    network: Network, initial: Mapping[str, Node], values: Mapping[str, float]
) -> tuple[list[str], dict[str, Node]]:
    """The parameters, and the formulas of the constants that cannot be varied on their own."""
    parameters, constants = [], {}
    for name in network.lines:
        if name in initial and name not in network.varying:
            uses = names_in(initial[name])
            if name in network.assigned and uses and network.varying.isdisjoint(uses):
                constants[name] = initial[name]
            elif math.isfinite(values[name]):
                parameters.append(name)
            else:
                constants[name] = number(values[name])
    return parameters, constants


def _spelling(ids: list[str], trees: list[Node], doubts: list[str]) -> tuple[Names, dict[str, str]]:
    """Ids are kept, but for `t` and those that would hide a function that the model calls."""
    names = Names(["t", *(node.function for node in walk(trees) if isinstance(node, Call))])
    own = [name for name in ids if name.isidentifier()]
    spelt = {name: names.fresh(name) for name in own if names.is_free(name)}
    for name in ids:
        if name not in spelt:
            spelt[name] = names.fresh(name.replace(".", "_").replace(rate_name(""), "_rate"))
    if changed := [f"{name} is called {spelt[name]}" for name in own if spelt[name] != name]:
        doubts.append(f"{listed(changed)}, since bifkit's formulas cannot use that name")
    return names, spelt | dict.fromkeys(names_in(TIME), "t")


def _respelt(tree: Node, spelt: Mapping[str, str]) -> Node:
    return rewrite([tree], lambda x: symbol(spelt[x.name]) if isinstance(x, Name) else x)[0]


def _outputs(network: Network, formulas: Mapping[str, Node]) -> list[str]:
    """What the rules assign, but for what needs a delayed state, which no output can have."""
    delayed: set[str] = set()
    for name in in_order(formulas):
        for node in walk([formulas[name]]):
            if operands(node, APPLY) or (isinstance(node, Name) and node.name in delayed):
                delayed.add(name)
    return [name for name in network.reported if name not in delayed]


def _totals(network: Network, spelt: Mapping[str, str], names: Names) -> dict[str, dict[str, int]]:
    """The conserved sums that hold whatever the parameters are.

    So each keeps to species that reactions change in the same units: a sum across compartments
    would have their sizes in its coefficients."""
    groups: dict[tuple[str, str], dict[str, Any]] = defaultdict(dict)
    reactions: dict[str, int] = {}
    for name in network.reacting:
        units = network.volumes.get(name, ""), network.conversion(name)
        change = network.stoichiometry(name, reactions)
        if change is not None and units[0] not in network.varying:
            groups[units][spelt[name]] = change
    laws = [law for group in groups.values() for law in conserved_sums(group)]
    shared = Counter(name for law in laws for name in law)
    totals = {}
    for law in laws:
        # The species that is in the fewest sums describes this one best.
        choices = [f"total_{name}" for name in sorted(law, key=shared.__getitem__)]
        totals[names.fresh(next(filter(names.is_free, choices), choices[0]))] = law
    return totals


def _nonnegative(recipe: Mapping[str, Any], species: Collection[str]) -> list[str]:
    """The species, but for those that start below zero or would fall through it at the start.

    Files also use species for voltages and the like."""
    tables = (tuple(recipe[key].items()) for key in ("equations", "definitions"))
    field = text_field(*tables, tuple(recipe["parameters"]), None, ())
    start = np.array(list(recipe["start"].values()))
    emptied = start * (1 - np.eye(start.size))
    past = np.tile(start, (field.delay_count, 1))
    rates = field.evaluate(emptied, past, 0.0, list(recipe["parameters"].values())).diagonal()
    falling = {x for x, u, rate in zip(field.states, start, rates, strict=True) if min(u, rate) < 0}
    return [name for name in species if name not in falling]
