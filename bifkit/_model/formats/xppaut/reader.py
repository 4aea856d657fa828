"""The statements of an `.ode` file, gathered into the arguments of a model."""

import math
import re
from pathlib import Path
from typing import Any, NamedTuple

from bifkit._errors import BifkitError, unknown_name
from bifkit._model.checks import check_size
from bifkit._model.formats.decoding import LineError, at_line, refusal
from bifkit._model.formats.xppaut.formulas import Translator, XppautParser
from bifkit._model.formats.xppaut.lines import Statement, skipping, statements, unreadable
from bifkit._model.formats.xppaut.networks import Network, network_of
from bifkit._model.formats.xppaut.sets import OPTION, chosen_set
from bifkit._model.formats.xppaut.tables import Table, file_table, formula_table
from bifkit._model.formats.xppaut.values import SIGNED, assignments
from bifkit._model.text.expression import Name, Node, number, rewrite, symbol, walk
from bifkit._model.text.operations import ALIASES, BUILT_IN
from bifkit._model.text.parser import NAME, excerpt
from bifkit._model.text.printer import Names, text_of
from bifkit._model.text.resolve import signature

_DERIVATIVE = re.compile(rf"({NAME})'|[dD]({NAME})/[dD][tT]")
_NEXT = re.compile(rf"({NAME})\([a-zA-Z]\+1\)")
_INITIAL = re.compile(rf"({NAME})\(0\)")
_OPTION = re.compile(r"(?<!\w)(\w++)\s*+=\s*+([^\s,]*)")


class Declaration(NamedTuple):
    line: int
    # "state", "par", "number", "wiener", "derived", "fixed", "function", "table" or "special"
    role: str
    name: str
    formula: Node = number(0)
    arguments: tuple[str, ...] = ()


class OdeFile(NamedTuple):
    recipe: dict[str, Any]
    lines: dict[tuple[str, str], int]  # of each (table, key)
    outputs: dict[str, str]
    folded: list[str]


def read_xppaut(text: str, folder: Path, chosen: object, doubts: list[str]) -> OdeFile:
    """`folder` holds the files of tables, and `chosen` may name a set. Warnings go to `doubts`."""
    found = statements(text, doubts)
    reader = _Reader(folder, doubts)
    for statement in found:
        with at_line(statement.line):
            reader.read(statement)
    if chosen is not None:
        statement = chosen_set(found, chosen)
        with at_line(statement.line):
            reader.apply(statement)
    return reader.finish()


class _Reader:
    def __init__(self, folder: Path, doubts: list[str]) -> None:
        self.folder, self.doubts = folder, doubts
        self.declared: dict[str, Declaration] = {}
        self.initial: list[tuple[int, str, float | str]] = []
        self.cut_short: list[tuple[int, str, float, str]] = []  # values that are no plain number
        self.misplaced: list[Declaration] = []  # `par x(0)=1`
        self.aux: dict[str, str] = {}
        self.options: dict[str, str] = {}
        self.folded: list[str] = []
        self.tables: dict[str, Table] = {}
        self.networks: dict[str, Network] = {}
        self.states = 0
        self.map_line = 0

    def read(self, statement: Statement) -> None:
        line, command, text = statement
        if command == "@":
            for key, value in _OPTION.findall(text):
                self._set_option(line, key.lower(), value)
        elif command in ("init", "par", "number", "wiener"):
            self._read_values(statement)
        elif command == "table":
            self._read_table(line, text)
        elif command != "set":
            left, equals, right = (part.strip() for part in text.partition("="))
            if not equals:
                raise unreadable(text, line)
            if command == "aux":
                self.aux[left] = right
            elif command == "special":
                self._declare(Declaration(line, command, left))
                self.networks[left.lower()] = network_of(right)
            else:
                self._read_formula(statement, left, right)

    def _set_option(self, line: int, key: str, value: str) -> None:
        self.options[key] = value
        self.folded += [value] * key.startswith("fold")
        if key.startswith("meth") and self.map_line >= 0:
            self.map_line = line if re.match("[dD0]", value) else 0

    def _read_values(self, statement: Statement) -> None:
        line, command, text = statement
        for given, value, written in assignments(text):
            name = given.removesuffix("(0)")
            if not re.fullmatch(NAME, name):
                self.doubts.append(f"{excerpt(given)} in line {line} is no name, and is skipped")
                continue
            if written is not None:
                self.cut_short.append((line, name, value, written))
            declaration = Declaration(line, command, name, number(value * (command != "wiener")))
            if command == "init":
                self.initial.append((line, name, value))
            elif name != given:
                self.misplaced.append(declaration)
            else:
                self._declare(declaration)

    def _read_table(self, line: int, text: str) -> None:
        if len(parts := text.split(None, 1)) < 2:
            raise BifkitError("expected: table NAME FILE, or table NAME % POINTS LOW HIGH FORMULA")
        name, rest = parts
        self._declare(Declaration(line, "table", name, arguments=("t",)))
        if rest.startswith("%"):
            table, formula = formula_table(name, rest, f"{name}__formula")
            formula = formula.partition("%")[0]
            self._declare(Declaration(line, "function", table.source, _parse(formula), ("t",)))
        else:
            table = file_table(name, rest, self.folder)
        self.tables[name.lower()] = table

    def _read_formula(self, statement: Statement, left: str, right: str) -> None:
        line = statement.line
        left = re.sub(r" ?([^\w ]) ?", r"\1", " ".join(left.split()))
        if match := _INITIAL.fullmatch(left):
            self.initial.append((line, match[1], right))
            if re.search(r"=\s+-", statement.text) and SIGNED.fullmatch(right):
                self.doubts.append(
                    f"{left} in line {line} is {right[:30]}; XPPAUT starts from 0, "
                    "because of the space before the minus sign"
                )
        elif match := _DERIVATIVE.fullmatch(left) or _NEXT.fullmatch(left):
            self.states += 1
            check_size(self.states)
            self._declare(Declaration(line, "state", match[1] or match[2], _parse(right)))
            if match.re is _NEXT:
                self.map_line = -line  # no option undoes this
        elif left.endswith("''"):
            raise BifkitError("write a second-order equation as two of first order")
        elif re.fullmatch(r"\w+\)", left):  # XPPAUT makes a quantity that nothing can use
            self.doubts.append(skipping(statement.text, line))
        else:
            name, arguments = signature(left.removeprefix("!"))
            role = "function" if arguments else "derived" if left.startswith("!") else "fixed"
            self._declare(Declaration(line, role, name, _parse(right), arguments))

    def _declare(self, new: Declaration) -> None:
        key = new.name.lower()
        if key in ("t", "pi", "if", "not"):
            raise BifkitError(f"XPPAUT reserves the name {key}, in either case; rename {new.name}")
        if old := self.declared.get(key):
            note = "" if old.name == new.name else ", and names ignore case"
            raise BifkitError(f"duplicate name {new.name!r}: line {old.line} declares it{note}")
        self.declared[key] = new

    def apply(self, chosen: Statement) -> None:
        """A set gives values to states, parameters and options."""
        line = chosen.line
        for name, value, written in assignments(chosen.text):
            known = self.declared.get(key := name.lower())
            if known and known.role in ("state", "par"):
                if known.role == "state":
                    self.initial.append((line, name, value))
                else:
                    self.declared[key] = known._replace(formula=number(value))
                self.cut_short = [each for each in self.cut_short if each[1].lower() != key]
                self.cut_short += [] if written is None else [(line, name, value, written)]
            elif OPTION.match(key):
                self._set_option(line, key, written or f"{value:.15g}")
            else:
                self.doubts.append(f"the set in line {line} names {name}, which is no parameter")

    def finish(self) -> OdeFile:
        for each in self.misplaced:
            if each.name.lower() in self._with_role("state"):
                self.doubts.append(
                    f"{each.name}(0) in line {each.line} is skipped, since XPPAUT takes it for a "
                    "parameter and not for an initial value; write it in an init line"
                )
            else:
                with at_line(each.line):
                    self._declare(each)
        if noises := [each.name for each in self._with_role("wiener").values()]:
            more = ", ..." * (len(noises) > 3)
            self.doubts.append(f"the noise (wiener {', '.join(noises[:3])}{more}) is set to zero")
        self._compare_readings()
        recipe, lines, outputs = self._tables()
        start, history = self._start()
        metadata = {"options": self.options, "aux": self.aux, "history": history}
        recipe |= {"start": start, "xppaut": metadata, "discrete": bool(self.map_line)}
        lines["", "discrete"] = abs(self.map_line)
        return OdeFile(recipe, lines, outputs, list(dict.fromkeys(self.folded)))

    def _compare_readings(self) -> None:
        translator = self._translator()
        for line, name, value, written in self.cut_short:
            try:
                meant = translator.value(_parse(written))
            except BifkitError:
                meant = None
            # 1e-0.6 is meant as a power of ten.
            if power := re.fullmatch(r"([-+]?\d{1,9}\.?\d*)[eE]([-+]?\d{0,2}\.\d+)", written):
                meant = float(power[1]) * 10 ** float(power[2])
            if meant != value:
                self.doubts.append(
                    f"{name}={written[:60]} in line {line} is read as {value:.10g}, since XPPAUT "
                    "takes only the number at the start"
                    + ("" if meant is None else f"; as a formula it would be {meant:.10g}")
                )

    def _with_role(self, *roles: str) -> dict[str, Declaration]:
        return {key: each for key, each in self.declared.items() if each.role in roles}

    def _translator(self) -> Translator:
        def names(*roles: str) -> list[str]:
            return [each.name for each in self._with_role(*roles).values()]

        spelling = {key: each.name for key, each in self.declared.items()}
        constants = self._with_role("par", "number", "wiener", "derived", "fixed")
        translator = Translator(
            {"t": "t", "pi": "pi", "π": "pi"} | spelling,
            [names("state") + names("fixed"), names("par", "number", "wiener")],
            {key: each.formula for key, each in constants.items()},
        )
        translator.tables, translator.networks = self.tables, self.networks
        for key, each in self._with_role("function").items():
            translator.functions[key] = each.arguments, each.formula
        return translator

    def _tables(self) -> tuple[dict[str, Any], dict[tuple[str, str], int], dict[str, str]]:
        translator = self._translator()
        texts: dict[str, tuple[str, str]] = {}
        called: set[str] = set()

        def translated(formula: Node, local: dict[str, str]) -> str:
            tree = translator.translate(formula, local)
            called.update(_words(tree) & self.tables.keys())
            return text_of(tree)

        def write(key: str, each: Declaration) -> None:
            with at_line(each.line):
                local = self._arguments(each)
                head = f"{each.name}({', '.join(local.values())})" if local else each.name
                texts[key] = head, translated(each.formula, local)

        for key, each in self.declared.items():
            with at_line(each.line):
                self._check_constant(each)
            if each.role not in ("table", "special"):
                write(key, each)
        # A parameter that sets the length of a sum or a shift cannot vary afterwards.
        varying = self._with_role("par").keys() - translator.structural
        outputs = {}
        for name, text in zip(self._output_names(translator), self.aux.values(), strict=True):
            try:
                translator.structural.clear()
                formula = translated(_parse(text), {})
                if fixed := sorted(translator.structural & varying):
                    raise BifkitError(f"it has an index that depends on the parameter {fixed[0]}")
                outputs[name] = formula
            except BifkitError as error:
                self.doubts.append(f"aux {name} is no output: {error}")
        for key, each in self._with_role("table").items():
            if key in called:
                with at_line(each.line):
                    write(key, each._replace(formula=self.tables[key].function(symbol("t"))))
        tables: dict[str, Any] = {"equations": {}, "parameters": {}, "definitions": {}}
        lines = {}
        for key, (head, text) in texts.items():
            each = self.declared[key]
            table = "equations" if each.role == "state" else "definitions"
            table = "parameters" if key in varying else table
            tables[table][head], lines[table, head] = text, each.line
        for (key, place), name in translator.weights.items():
            tables["definitions"][name] = text_of(self.tables[key].entry(place))
        return tables, lines, outputs

    def _output_names(self, translator: Translator) -> list[str]:
        """An aux quantity may have any name, even a parameter's. An output may not."""
        taken = [each.name for each in self.declared.values() if each.role != "fixed"]
        names = Names(["t", "pi", "π", *BUILT_IN, *ALIASES, *taken, *translator.weights.values()])
        return [names.fresh(re.sub(r"\W|^(?=\d)|^$", "_", name)) for name in self.aux]

    def _arguments(self, function: Declaration) -> dict[str, str]:
        local = {name.lower(): name for name in function.arguments}
        if len(local) < len(function.arguments):
            raise BifkitError(f"{function.name} names an argument twice, since names ignore case")
        if "t" in local and {"delay", "del_shft"} & _words(function.formula):
            # The t of x(t - tau) is the time itself, which an argument must not hide.
            local["t"] = max([*local, *self.declared], key=len) + "_t"
        return local

    def _check_constant(self, each: Declaration) -> None:
        """XPPAUT works out derived parameters and tables before a run, and not during it."""
        if each.role == "derived":
            for word in sorted(_words(each.formula)):
                if word == "t" or (word in self.declared and self.declared[word].role == "state"):
                    raise BifkitError(
                        f"the derived parameter {each.name} depends on {word}, which varies; "
                        "remove the ! to make it a fixed quantity"
                    )
        elif each.role == "table":
            pending, seen = [self.tables[each.name.lower()].source.lower()], set()
            while pending:
                used = self.declared.get(word := pending.pop())
                if word == "t" or (used and used.role in ("state", "special")):
                    raise refusal(f"a table that depends on something that varies ({word})")
                if used and word not in seen:
                    seen.add(word)
                    pending += sorted(_words(used.formula) - set(map(str.lower, used.arguments)))

    def _start(self) -> tuple[dict[str, float], dict[str, str]]:
        """The initial state, and the formulas given as `x(0)=`. The last value wins."""
        states = self._with_role("state")
        start = {each.name: 0.0 for each in states.values()}
        history, doubts = {}, {}
        translator, others = self._translator(), {name.lower() for name in self.aux}
        for line, given, value in self.initial:
            if given.lower() not in states:
                if given.lower() in others:
                    continue
                raise LineError(str(unknown_name("state", given, start)), line)
            name = states[given.lower()].name
            doubts[name] = ""
            if isinstance(value, str):
                history[name], leading = value, SIGNED.match(value)
                with at_line(line):
                    value = _initial_value(translator, value)
                theirs = float(leading[0]) if leading else 0.0
                if not math.isclose(value, theirs):
                    doubts[name] = (
                        f"{name}(0) in line {line} is {value:g}; XPPAUT reads only the number "
                        f"at the start of the formula, and starts from {theirs:g}"
                    )
            start[name] = value
        self.doubts += [doubt for doubt in doubts.values() if doubt][:5]
        return start, history


def _initial_value(translator: Translator, text: str) -> float:
    def at_zero(node: Node) -> Node:
        return number(0) if isinstance(node, Name) and node.name.lower() == "t" else node

    value = translator.value(rewrite([_parse(text)], at_zero)[0])
    if value is None:
        raise BifkitError(
            f"the initial value {excerpt(text)} must be a finite number, or a formula in t, "
            "the parameters and built-in functions"
        )
    return value


def _parse(text: str) -> Node:
    return XppautParser(text).parse()


def _words(tree: Node) -> set[str]:
    return {node.name.lower() for node in walk([tree]) if isinstance(node, Name)}
