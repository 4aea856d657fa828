"""XPPAUT's `.ode` files, read into the arguments of a model."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from bifkit._errors import BifkitError, unknown_name
from bifkit._model.checks import check_size, finite
from bifkit._model.formats.decoding import LineError
from bifkit._model.formats.xppaut_formulas import Translator, XppautParser
from bifkit._model.formats.xppaut_lines import Statement, statements, unreadable
from bifkit._model.text.expression import Name, Node, number, rewrite, walk
from bifkit._model.text.parser import NAME, NUMBER, comma_advice, excerpt
from bifkit._model.text.printer import text_of
from bifkit._model.text.resolve import signature

_DERIVATIVE = re.compile(rf"({NAME})'|[dD]({NAME})/[dD][tT]")
_INITIAL = re.compile(rf"({NAME})\(0\)")
_SIGNED = re.compile(rf"[-+]?{NUMBER}")


class Declaration(NamedTuple):
    line: int
    role: str  # "state", "par", "number", "derived", "fixed" or "function"
    name: str
    formula: Node
    arguments: tuple[str, ...] = ()


@contextmanager
def _at(line: int) -> Iterator[None]:
    try:
        yield
    except BifkitError as error:
        raise LineError(str(error), line) from None


def read_xppaut(text: str) -> tuple[dict[str, Any], dict[tuple[str, str], int], list[str]]:
    """The arguments of a model, the line of each (table, key), and warnings."""
    found, options = statements(text)
    reader = _Reader()
    for statement in found:
        with _at(statement.line):
            reader.read(statement)
    recipe, lines = reader.tables()
    start, history, doubts = reader.start()
    metadata = {"options": options, "aux": reader.aux, "history": history}
    return recipe | {"start": start, "xppaut": metadata}, lines, doubts


def _assignments(text: str) -> Iterator[tuple[str, float]]:
    """The pairs in `a=1, b=2 c=3 d`. A name without a value has the value 0."""
    text = "=".join(part.strip() for part in text.split("="))
    if comma := re.search(r"=([-+]?\d++),(\d[\d.]*+)", text):
        raise BifkitError(comma_advice(comma[1][:20], comma[2][:20]))
    for item in text.replace(",", " ").split():
        name, equals, value = item.rstrip(";").partition("=")
        name = name.removesuffix("(0)")
        if not re.fullmatch(NAME, name):
            raise BifkitError(f"expected name=value, not {excerpt(item)}")
        if equals and not _SIGNED.fullmatch(value):
            raise BifkitError(
                f"the value of {name} must be a plain number, not {excerpt(value)}, since XPPAUT "
                "does not evaluate formulas here; a derived parameter is written !name=formula"
            )
        yield name, finite(value, f"the value of {name}") if equals else 0.0


class _Reader:
    def __init__(self) -> None:
        self.declared: dict[str, Declaration] = {}
        self.initial: list[tuple[int, str, float | str]] = []
        self.aux: dict[str, str] = {}
        self.states = 0

    def read(self, statement: Statement) -> None:
        line, command, text = statement
        if command == "init":
            self.initial += [(line, name, value) for name, value in _assignments(text)]
            return
        if command in ("par", "number"):
            for name, value in _assignments(text):
                self._declare(Declaration(line, command, name, number(value)))
            return
        left, equals, right = (part.strip() for part in text.partition("="))
        if not equals:
            raise unreadable(text, line)
        if command == "aux":
            self.aux[left] = right
            return
        left = re.sub(r" ?([^\w ]) ?", r"\1", " ".join(left.split()))
        if match := _INITIAL.fullmatch(left):
            self.initial.append((line, match[1], right))
        elif match := _DERIVATIVE.fullmatch(left):
            self.states += 1
            check_size(self.states)
            self._declare(Declaration(line, "state", match[1] or match[2], _parse(right)))
        elif left.endswith("''"):
            raise BifkitError("write a second-order equation as two of first order")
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

    def _with_role(self, *roles: str) -> dict[str, Declaration]:
        return {key: each for key, each in self.declared.items() if each.role in roles}

    def _translator(self) -> Translator:
        def names(*roles: str) -> list[str]:
            return [each.name for each in self._with_role(*roles).values()]

        spelling = {key: each.name for key, each in self.declared.items()}
        constants = self._with_role("par", "number", "derived", "fixed")
        return Translator(
            {"t": "t", "pi": "pi", "π": "pi"} | spelling,
            [names("state") + names("fixed"), names("par", "number")],
            {key: each.formula for key, each in constants.items()},
        )

    def tables(self) -> tuple[dict[str, Any], dict[tuple[str, str], int]]:
        translator = self._translator()
        texts = {}
        for key, each in self.declared.items():
            with _at(each.line):
                if each.role == "derived":
                    self._check_derived(each)
                local = self._arguments(each)
                head = f"{each.name}({', '.join(local.values())})" if local else each.name
                texts[key] = head, text_of(translator.translate(each.formula, local))
        tables: dict[str, Any] = {"equations": {}, "parameters": {}, "definitions": {}}
        lines = {}
        for key, (head, text) in texts.items():
            each = self.declared[key]
            # A parameter that sets the length of a sum or a shift cannot vary afterwards.
            varies = each.role == "par" and key not in translator.structural
            table = (
                "parameters" if varies else "equations" if each.role == "state" else "definitions"
            )
            tables[table][head], lines[table, head] = text, each.line
        return tables, lines

    def _arguments(self, function: Declaration) -> dict[str, str]:
        local = {name.lower(): name for name in function.arguments}
        if len(local) < len(function.arguments):
            raise BifkitError(f"{function.name} names an argument twice, since names ignore case")
        if "t" in local and {"delay", "del_shft"} & _words(function.formula):
            # The t of x(t - tau) is the time itself, which an argument must not hide.
            local["t"] = max([*local, *self.declared], key=len) + "_t"
        return local

    def _check_derived(self, derived: Declaration) -> None:
        for word in sorted(_words(derived.formula)):
            if word == "t" or (word in self.declared and self.declared[word].role == "state"):
                raise BifkitError(
                    f"the derived parameter {derived.name} depends on {word}, which varies; "
                    "remove the ! to make it a fixed quantity"
                )

    def start(self) -> tuple[dict[str, float], dict[str, str], list[str]]:
        """The initial state, the formulas given as `x(0)=`, and warnings. The last value wins."""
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
                history[name], leading = value, _SIGNED.match(value)
                with _at(line):
                    value = _initial_value(translator, value)
                theirs = float(leading[0]) if leading else 0.0
                if not math.isclose(value, theirs):
                    doubts[name] = (
                        f"{name}(0) in line {line} is {value:g}; XPPAUT reads only the number "
                        f"at the start of the formula, and starts from {theirs:g}"
                    )
            start[name] = value
        return start, history, [doubt for doubt in doubts.values() if doubt][:5]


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
