"""Text to expression trees, by precedence climbing. Names are not looked up here."""

import math
import re
import unicodedata
from itertools import pairwise
from typing import NamedTuple

from bifkit._errors import BifkitError
from bifkit._model.text.expression import Node, Number, call, number, symbol
from bifkit._model.text.operations import ALIASES, BUILT_IN

MAX_NESTING = 100
MAX_LENGTH = 200_000
MAX_NAME = 100
APPLY = "()"  # `f(a, b)` is parsed as Call(APPLY, (Name("f"), a, b))
COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
INTEGRALS = ("int", "integral", "integrate", "quad", "conv", "convolve")
DISTRIBUTED = "distributed delays are not supported; write a gamma kernel as a chain of states"

_SIGNS = str.maketrans(
    dict.fromkeys("−–—‐‑‒", "-")
    | dict.fromkeys("·×⋅∙∗•", "*")
    | dict.fromkeys("÷∕⁄", "/")
    | dict.fromkeys("′’", "'")
    | dict.fromkeys("\u200b\u200c\u200d\u2060\u2061\ufeff\u00ad", "")
    | {"≤": "<=", "≥": ">=", "≠": "!=", "\u2062": "*"}
)
_SUPERSCRIPT = re.compile("[⁺⁻⁽⁾⁰¹²³⁴⁵⁶⁷⁸⁹ᵃᵇᶜᵈᵉᶠᵍʰⁱʲᵏˡᵐⁿᵒᵖʳˢᵗᵘᵛʷˣʸᶻᵝᵞᵟᶿᵠᵡ]+")
_GAP = r"[^\S\n]*+"
# Only where the number stands alone as a value: in x/2×10³ the ten is not part of the divisor.
_POWER_OF_TEN = re.compile(
    rf"((?:^|[=,\[]){_GAP}[-−–+]?)(?:([0-9.]++){_GAP}[×·⋅*x]{_GAP})?10([⁺⁻]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+)"
    rf"(?={_GAP}(?:$|[,\]}}]|\w++{_GAP}=))",
    re.MULTILINE,
)
_FRACTION = re.compile("[¼-¾⅐-⅞]")
NAME = r"[^\W\d][\w\u0300-\u036f]*"
NUMBER = r"(?:[0-9]++\.?[0-9]*+|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(rf"(?P<number>{NUMBER})|(?P<name>{NAME})|(?P<sign>\*\*|[<>=!]=|&&|\|\||\S)")
_SPELLINGS = {"**": "^", "&&": "&", "||": "|"}


def plain(text: str) -> str:
    """Replace typographic signs (−, ·, ×, ², no-break spaces) by those of a keyboard."""
    if text.isascii():
        return text
    text = _SUPERSCRIPT.sub(lambda match: f"^({match[0]})", text)
    text = _FRACTION.sub(lambda match: f"({match[0]})", text).replace("´", "'")
    return unicodedata.normalize("NFKC", text).translate(_SIGNS)


def plain_numbers(text: str) -> str:
    """`plain`, with a pasted 2.5×10⁻³ written as the one number 2.5e-3."""
    return text if text.isascii() else plain(_POWER_OF_TEN.sub(_exponent_form, text))


def _exponent_form(match: re.Match[str]) -> str:
    return f"{match[1]}{match[2] or 1}e{plain(match[3])[2:-1]}"


def comma_advice(left: str, right: str) -> str:
    """The fix for a comma between two runs of digits."""
    cause = f"{left},{right} has a decimal comma; write {left}.{right}"
    if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", f"{left},{right}"):
        return f"{cause}, or {left}{right} if the comma groups thousands"
    if "." in left + right:
        return f"{left},{right} has a comma; write one number, with a point and no separator"
    return cause


def excerpt(text: str, position: int = 0) -> str:
    """The text around a position, quoted, and short enough for a message."""
    low = max(0, position - 40)
    shown = " ".join(text[low : low + 80].split())
    return repr(("..." if low else "") + shown + ("..." if low + 80 < len(text) else ""))


class Token(NamedTuple):
    kind: str
    text: str
    position: int


class Parser:
    """The grammar of model text. A dialect overrides the tables and `named`."""

    binding = {"|": 1, "&": 2, **dict.fromkeys(COMPARISONS, 3), "+": 4, "-": 4, "*": 5, "/": 5}
    binding |= {"^": 7}
    sign_binding = 6
    right_associative: tuple[str, ...] = ("^",)
    unchained: tuple[str, ...] = COMPARISONS

    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise BifkitError(f"an expression may have at most {MAX_LENGTH:,} characters")
        self.text = plain(text)
        self.tokens = [
            Token(str(match.lastgroup), _SPELLINGS.get(match[0], match[0]), match.start())
            for match in _TOKEN.finditer(self.text)
        ]
        self.tokens.append(Token("end", "", len(self.text)))
        self.index = 0
        self.depth = 0

    @property
    def next(self) -> Token:
        return self.tokens[self.index]

    def parse(self) -> Node:
        if self.next.kind == "end":
            raise BifkitError("the expression is empty")
        if "∫" in self.text:
            raise self.error(DISTRIBUTED)
        node = self.expression()
        if self.next.kind != "end":
            raise self.unexpected()
        return node

    def accept(self, text: str) -> bool:
        found = self.next.text == text
        self.index += found
        return found

    def expression(self, floor: int = 0) -> Node:
        """The longest expression whose operators all bind more tightly than `floor`."""
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise self.error(f"the expression is nested more than {MAX_NESTING} deep")
        left = self.operand(floor)
        previous = ""
        while self.binding.get(operator := self.next.text, 0) > floor:
            if operator in self.unchained and previous in self.unchained:
                raise self.error("comparisons cannot be chained; write (a < b) & (b < c)")
            self.index += 1
            right = self.expression(self.binding[operator] - (operator in self.right_associative))
            left, previous = call(operator, left, right), operator
        self.depth -= 1
        return left

    def operand(self, floor: int) -> Node:
        token = self.next
        if self.accept("-"):
            return call("neg", self.expression(max(floor, self.sign_binding)))
        if self.accept("+"):
            return self.expression(max(floor, self.sign_binding))
        if token.text == "(":
            return self.bracketed()
        if token.kind == "number":
            if not math.isfinite(float(token.text)):
                raise self.error(f"the number {token.text[:30]} is too large")
            self.index += 1
            return number(float(token.text))
        if token.kind == "name":
            if len(token.text) > MAX_NAME:
                raise self.error(f"a name may have at most {MAX_NAME} characters")
            self.index += 1
            return self.named(token.text)
        if token.kind == "end":
            raise self.error("the expression ends too early")
        if self.accept("√"):
            if self.next.text != "(":
                raise self.error("a root needs brackets; write sqrt(...)")
            return self.named("sqrt")
        advice = "; write abs(x) for |x|" if token.text == "|" else ""
        raise self.error(f"unexpected {token.text!r}{advice}")

    def bracketed(self) -> Node:
        if not self.accept("("):
            raise self.error("expected '('")
        node = self.expression()
        if not self.accept(")"):
            raise self.unexpected()
        return node

    def named(self, name: str) -> Node:
        if not self.accept("("):
            return symbol(name)
        arguments = [self.expression()]
        while self.accept(","):
            arguments.append(self.expression())
        if not self.accept(")"):
            raise self.error(DISTRIBUTED) if name in INTEGRALS else self.unexpected()
        if name in ("min", "max") and len(arguments) > 2:
            for a, b in pairwise(arguments):
                if isinstance(a, Number) and isinstance(b, Number):
                    raise self.error(
                        f"two numbers in a row in {name}(...) may be a decimal comma; "
                        "write a point, as in 0.5, or keep only one of them"
                    )
        return call(APPLY, symbol(name), *arguments)

    def unexpected(self) -> BifkitError:
        """Why the next token cannot follow a complete operand, and the likely fix."""
        before, token = self.tokens[self.index - 1], self.next
        if token.kind == "end":
            return self.error("a ')' is missing")
        after = self.tokens[self.index + 1]
        if token.text == "," and before.kind == after.kind == "number":
            return self.error(comma_advice(before.text, after.text))
        if token.kind != "sign" or token.text in "(√":
            return self.error(self.missing_operator(before, token))
        if token.text == "'":
            return self.error(
                "a derivative cannot appear on the right-hand side: "
                "neutral delays and implicit equations are not supported"
            )
        advice = {
            ")": "; it closes no '('",
            "=": "; give only the right-hand side, and write == to compare",
            "[": "; use round brackets",
            "{": "; use round brackets",
            "%": "; write mod(a, b)",
            ".": "; write functions without a prefix, as in exp(x)",
        }
        return self.error(f"unexpected {token.text!r}{advice.get(token.text, '')}")

    def missing_operator(self, before: Token, token: Token) -> str:
        if before.kind == token.kind == "number":
            return f"{before.text} {token.text} is two numbers; remove the space, or put * in it"
        if before.text in BUILT_IN or before.text in ALIASES:
            return f"a function needs brackets; write {before.text}(...)"
        power = re.search(r"(\w+) *\^ *\(?(\d+)\)? *$", self.text[: token.position][-MAX_NAME:])
        if power and (power[1] in BUILT_IN or power[1] in ALIASES):
            return f"a power goes after the brackets; write {power[1]}(...)^{power[2]}"
        left = "(...)" if before.text == ")" else before.text
        right = "(...)" if token.text == "(" else token.text
        return f"an operator is missing; write {left}*{right}"

    def error(self, cause: str) -> BifkitError:
        return BifkitError(f"{cause} (in {excerpt(self.text, self.next.position)})")


def parse(text: str) -> Node:
    return Parser(text).parse()
