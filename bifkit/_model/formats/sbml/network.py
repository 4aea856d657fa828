"""What an SBML model says of each of its quantities, as formulas under the file's own ids."""

import math
from collections import defaultdict
from collections.abc import Mapping
from fractions import Fraction
from typing import Any

from bifkit._errors import BifkitError
from bifkit._model.checks import check_size
from bifkit._model.formats.decoding import LineError, at_line, refusal
from bifkit._model.formats.sbml.calculus import derivative, minus, names_in, plus, times
from bifkit._model.formats.sbml.mathml import ONE, TIME, UNDEFINED, ZERO, Formulas, rate_name
from bifkit._model.text.expression import Node, Number, call, number, symbol, walk


class Network:
    """`formulas` hold at all times, and include the rate of each state, under `rate_name`.
    `initial` gives the other quantities at t = 0, and has no entry where the file has no value.
    Names that the file does not have hold a dot, which no id can."""

    def __init__(self, model: Any) -> None:
        self.lines: dict[str, int] = {}  # of each quantity, in the order of the file
        self.formulas: dict[str, Node] = {}
        self.initial: dict[str, Node] = {}
        self.assigned: set[str] = set()  # by initial assignments
        self.reported: list[str] = []
        self.doubts: list[str] = []
        self.species = {each.getId(): each for each in model.getListOfSpecies()}
        self.volumes: dict[str, str] = {}  # the compartment of each concentration
        self.changes: dict[str, list[tuple[str, int, Node]]] = defaultdict(list)
        self._model, self._math = model, Formulas(model)
        self._read_quantities()
        self._read_reactions()
        self._read_rules()
        self.reacting = [name for name in self.species if self._reacts(name)]
        moving = {*self.reacting, *(x for x in self.lines if rate_name(x) in self.formulas)}
        self.states = [name for name in self.lines if name in moving]
        check_size(len(self.states))
        self.varying = self._varying()
        for name in self.species:
            self._balance(name)
        self._add_rates()

    def _declare(self, name: str, element: Any, value: Node | None) -> None:
        if name in self.lines:
            cause = f"duplicate id {name!r}: line {self.lines[name]} declares it"
            raise LineError(cause, element.getLine())
        self.lines[name] = element.getLine()
        if value is not None:
            self.initial[name] = value

    def _tree(self, element: Any, local: Mapping[str, str] | None = None) -> Node:
        with at_line(element.getLine()):
            tree = self._math.tree(element.getMath(), local)
        if any(x is not UNDEFINED and _is_nan(x) for x in walk([tree])):
            self.doubts.append(f"the formula in line {element.getLine()} holds a NaN")
        return tree

    def _read_quantities(self) -> None:
        compartments = {each.getId(): each for each in self._model.getListOfCompartments()}
        for name, each in self.species.items():
            if (home := each.getCompartment()) not in compartments:
                raise LineError(f"the compartment {home!r} is not declared", each.getLine())
            is_point = compartments[home].getSpatialDimensionsAsDouble() == 0
            if not (each.getHasOnlySubstanceUnits() or is_point):
                self.volumes[name] = home
        for each in self._model.getListOfSpecies():
            self._declare(each.getId(), each, self._initial_species(each))
        for each in self._model.getListOfParameters():
            self._declare(each.getId(), each, _value(each))
        for each in self._model.getListOfCompartments():
            self._declare(each.getId(), each, number(each.getSize()) if each.isSetSize() else None)

    def _initial_species(self, species: Any) -> Node | None:
        size, per_size = symbol(species.getCompartment()), species.getId() in self.volumes
        if species.isSetInitialAmount():
            amount = number(species.getInitialAmount())
            return call("/", amount, size) if per_size else amount
        if species.isSetInitialConcentration():
            concentration = number(species.getInitialConcentration())
            return concentration if per_size else call("*", concentration, size)
        return None

    def _read_reactions(self) -> None:
        lawless = []
        for reaction in self._model.getListOfReactions():
            name, law = reaction.getId(), reaction.getKineticLaw()
            self._declare(name, reaction, None)
            if law is not None and law.isSetMath():
                own = law.getListOfLocalParameters() if law.getLevel() > 2 else law.parameters
                if own.get("LOWER_BOUND") and own.get("UPPER_BOUND"):
                    raise refusal("flux balance (bounds in place of rates)", law.getLine())
                local = {each.getId(): f"{name}.{each.getId()}" for each in own}
                for each in own:
                    self._declare(local[each.getId()], each, _value(each))
                self.formulas[name] = self._tree(law, local)
            else:
                self.formulas[name] = ZERO
                lawless.append(name)
            for sign, side in (-1, reaction.reactants), (1, reaction.products):
                for each in side:
                    if each.getSpecies() not in self.species:
                        cause = f"the species {each.getSpecies()!r} is not declared"
                        raise LineError(cause, each.getLine())
                    self.changes[each.getSpecies()].append((name, sign, self._stoichiometry(each)))
        if lawless and len(lawless) == self._model.getNumReactions() and not self._model.rules:
            raise refusal("a network without kinetic laws", self.lines[lawless[0]])
        if lawless:
            self.doubts.append(
                f"the rate of {listed(lawless)} is taken as 0: it has no kinetic law"
            )

    def _stoichiometry(self, reference: Any) -> Node:
        if reference.isSetStoichiometryMath():
            return self._tree(reference.getStoichiometryMath())
        is_set = reference.getLevel() < 3 or reference.isSetStoichiometry()
        value = number(reference.getStoichiometry()) if is_set else None
        if reference.getLevel() > 2 and (name := reference.getId()):
            self._declare(name, reference, value)
            if self._model.getRule(name) or self._model.getInitialAssignment(name):
                return symbol(name)
            # It is no parameter, since the conserved totals depend on it.
            self.formulas[name] = value or ONE
        if value is None:
            self.doubts.append("a stoichiometry that the file does not give is taken as 1")
        return value or ONE

    def _read_rules(self) -> None:
        def target(name: str, element: Any, is_set: bool) -> str:
            if name not in self.lines:
                raise LineError(f"{name!r} is set, but not declared", element.getLine())
            if is_set:
                raise LineError(f"{name} is set twice", element.getLine())
            return name

        for rule in self._model.getListOfRules():
            if rule.isSetMath():  # SBML gives one without a formula no effect
                name = target(rule.getVariable(), rule, self._has_rule(rule.getVariable()))
                if self.changes.get(name) and not self.species[name].getBoundaryCondition():
                    raise LineError(f"both a rule and reactions change {name}", rule.getLine())
                self.formulas[rate_name(name) if rule.isRate() else name] = self._tree(rule)
                self.reported += [name] * rule.isAssignment()
        for each in self._model.getListOfInitialAssignments():
            if each.isSetMath():
                name = each.getSymbol()
                target(name, each, name in self.formulas or name in self.assigned)
                self.initial[name] = self._tree(each)
                self.assigned.add(name)
        if self._model.getNumConstraints():
            self.doubts.append("its constraints change no equation, and are not checked")

    def _has_rule(self, name: str) -> bool:
        return name in self.formulas or rate_name(name) in self.formulas

    def _reacts(self, name: str) -> bool:
        species = self.species[name]
        return not (species.getConstant() or species.getBoundaryCondition() or self._has_rule(name))

    def _varying(self) -> set[str]:
        users = defaultdict(list)
        for name, tree in self.formulas.items():
            for used in names_in(tree):
                users[used].append(name)
        for name, home in self.volumes.items():
            users[home] += [name] * (not self._has_rule(name))
        rates = [name for name in (*users, *self.formulas) if name.endswith(rate_name(""))]
        found: set[str] = set()
        pending = [*names_in(TIME), *self.states, *map(rate_name, self.states), *rates]
        while pending:
            if (name := pending.pop()) not in found:
                found.add(name)
                pending += users[name]
        return found

    def conversion(self, name: str) -> str:
        """The id of the factor on what reactions add to a species, if there is one."""
        return self.species[name].getConversionFactor() or self._model.getConversionFactor()

    def _balance(self, name: str) -> None:
        """A species' equation. Only reactions change its amount, so growth dilutes it."""
        home = self.volumes.get(name, "")
        if self._reacts(name):
            rate = ZERO
            for reaction, sign, count in _net(self.changes[name]):
                rate = (plus if sign > 0 else minus)(rate, times(count, symbol(reaction)))
            if factor := self.conversion(name):
                rate = times(symbol(factor), rate)
            if home in self.varying:
                rate = minus(rate, times(symbol(name), symbol(rate_name(home))))
            per_size = home and rate is not ZERO
            self.formulas[rate_name(name)] = call("/", rate, symbol(home)) if per_size else rate
        elif home in self.varying and not self._has_rule(name):
            amount, species = f"{name}.amount", self.species[name]
            self._declare(amount, species, call("*", self.initial.get(name, ZERO), symbol(home)))
            self.formulas[name] = call("/", symbol(amount), symbol(home))
            self.reported.append(name)

    def _add_rates(self) -> None:
        """Give a formula to each rate that is used, and check that all else is declared."""
        pending = [*self.formulas.items(), *self.initial.items()]
        while pending:
            user, tree = pending.pop()
            for name in names_in(tree):
                if name in self.formulas or name in self.lines or symbol(name) is TIME:
                    continue
                base = name.removesuffix(rate_name(""))
                with at_line(self.lines[user.rstrip(rate_name(""))]):
                    if base not in self.lines:
                        if base != name:
                            raise refusal(f"the rate of {base}")
                        raise BifkitError(f"the formula of {user} uses {name!r}, which is no id")
                    self.formulas[name] = derivative(
                        base, self.formulas.get(base, ZERO), self.varying
                    )
                self.varying.add(name)
                pending.append((name, self.formulas[name]))

    def stoichiometry(self, name: str, reactions: dict[str, int]) -> dict[int, Fraction] | None:
        """A species' net change by the number of each reaction, or None if that can vary."""
        fixed, others = _fixed_changes(self.changes[name])
        return (
            None
            if others
            else {reactions.setdefault(x, len(reactions)): k for x, k in fixed.items()}
        )


Change = tuple[str, int, Node]  # a reaction, a sign and a count


def _fixed_changes(changes: list[Change]) -> tuple[dict[str, Fraction], list[Change]]:
    """The net change by each reaction of those that are numbers, and the others."""
    fixed: dict[str, Fraction] = defaultdict(Fraction)
    others = []
    for reaction, sign, count in changes:
        if isinstance(count, Number) and math.isfinite(count.value):
            fixed[reaction] += sign * Fraction(repr(count.value))
        else:
            others.append((reaction, sign, count))
    return fixed, others


def _net(changes: list[Change]) -> list[Change]:
    """One term for each reaction. Taking a catalyst and adding it again would leave rounding
    errors, which hide conserved totals."""
    fixed, others = _fixed_changes(changes)
    net = [(name, 1 if k > 0 else -1, number(float(abs(k)))) for name, k in fixed.items() if k]
    return net + others


def _is_nan(node: Node) -> bool:
    return isinstance(node, Number) and math.isnan(node.value)


def _value(parameter: Any) -> Node | None:
    return number(parameter.getValue()) if parameter.isSetValue() else None


def listed(names: list[str]) -> str:
    return ", ".join(names[:5]) + (f" and {len(names) - 5} more" if len(names) > 5 else "")
