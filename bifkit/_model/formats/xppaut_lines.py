"""An XPPAUT file as a list of statements: comments dropped, lines joined, arrays written out."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from bifkit._model.formats.decoding import LineError, refusal
from bifkit._model.text.parser import NAME, excerpt, plain_numbers

MAX_STATEMENTS = 20_000
MAX_EXPANDED = 2_000_000
_RANGE = re.compile(r"\[\s*+(-?\d{1,9})\s*+\.\.\s*+(-?\d{1,9})\s*+\]")
_INDEX = re.compile(r"\[([^\[\]]*+)(?:\]|$)")  # files leave a last bracket open
_COMMAND = re.compile(r"([a-z]++)\s++(?![\s=('/\[])(.*)", re.IGNORECASE)
# XPPAUT knows a command by its first letter or two.
_COMMANDS = {"p": "par", "i": "init", "n": "number", "a": "aux", "b": "skip", "se": "skip"}
_COMMANDS |= {"on": "skip"}
_REFUSED_COMMANDS = {
    "mksol": "the pH tools extension (mksol)",
    "g": "global (a reset at an event)",
    "w": "wiener (noise)",
    "m": "markov (a random process)",
    "v": "a Volterra integral (volt)",
    "t": "table (a tabulated function)",
    "sp": "special (a network sum)",
    "so": "an algebraic equation (solve)",
    "ex": "export (compiled code)",
    "op": "options (a second file)",
}
_KEYWORDS = r"mksol|gl|wi|mark|volt|tab|spec|solv|export|opt|[gwmvt]$"
_MAP = "a map (a difference equation)"
_REFUSED_TEXT = {
    r"\bint\s*+[{\[]": "a Volterra integral",
    r"^0\s*+=": "an algebraic equation (0 = ...)",
    rf"^{NAME}+(?:\[[^\]]*+\])?\s*+\(\s*+[a-z]\s*+\+\s*+1\s*+\)\s*+=": _MAP,
    r"^#include": "#include (a second file)",
}
_RANDOM = re.compile(r"\b(ran|normal|poisson)\s*+\(", re.IGNORECASE)


class Statement(NamedTuple):
    line: int
    command: str  # "par", "init", "number", "aux", "@", "skip", or "" for `left = right`
    text: str


def statements(text: str) -> tuple[list[Statement], dict[str, str]]:
    """The statements before `done`, and the `@` options. Unsupported features are refused first."""
    found = [_classified(count, line) for count, line in _logical_lines(text)]
    options: dict[str, str] = {}
    method = (0, "")
    for each in found:
        if each.command == "@":
            for key, value in re.findall(r"(?<!\w)(\w++)\s*+=\s*+([^\s,]*)", each.text):
                options[key.lower()] = value
                if key.lower().startswith("meth"):
                    method = (each.line, value)
    if re.match("[dD0]", method[1]):
        raise refusal(f"{_MAP}, which meth={method[1][:20]} makes of this file,", method[0])
    return list(_expanded([each for each in found if each.command not in ("@", "skip")])), options


def _logical_lines(text: str) -> Iterator[tuple[int, str]]:
    start, parts = 0, list[str]()
    for count, raw in enumerate([*text.split("\n"), ""], 1):
        line = raw.strip()
        if re.fullmatch(r"#include\s+\S+\.\w+", line):
            yield count, line
        if line.startswith(("#", '"', "“")):
            continue
        line = plain_numbers(line.partition("#")[0]).strip()
        if not re.match(r"%\s*+(\[|$)", line):
            line = line.partition("%")[0].rstrip()
        start = start if parts else count
        parts.append(line.removesuffix("\\"))
        if not line.endswith("\\"):
            line, parts = "".join(parts).rstrip("; "), []
            if re.fullmatch(r"d|don?|done\b[^=']*", line, re.IGNORECASE):
                return
            if line == "%" or (re.search(r"\w", line) and line.lower() != "end"):
                yield start, line


def _classified(count: int, line: str) -> Statement:
    if line.startswith("@"):
        return Statement(count, "@", line[1:])
    command, rest = "", line
    if match := _COMMAND.fullmatch(line) or re.fullmatch(r"(b[a-z]*+)\s++([^=]*)", line, re.I):
        word, rest = match[1].lower(), match[2]
        for prefix, feature in _REFUSED_COMMANDS.items():
            if word.startswith(prefix) and re.match(_KEYWORDS, word):
                raise refusal(feature, count)
        command = _COMMANDS.get(word[:2]) or _COMMANDS.get(word[0], "")
        # Prose that has lost its # must not declare parameters.
        usual = re.fullmatch(r"[pin]|par\w*|ini\w*|num\w*|aux\w*|b|b\w*d\w*y|set|only", word)
        if not command or not (usual or "=" in rest):
            raise unreadable(line, count)
    if command in ("", "aux"):
        for pattern, feature in _REFUSED_TEXT.items():
            if re.search(pattern, rest, re.IGNORECASE):
                raise refusal(feature, count)
        if not command and (random := _RANDOM.search(rest.partition("=")[2])):
            raise refusal(f"a random number ({random[1].lower()})", count)
    return Statement(count, command, rest)


def unreadable(line: str, count: int) -> LineError:
    return LineError(
        f"{excerpt(line)} is not an XPPAUT statement; start a comment with #, "
        "and end a line that goes on with \\",
        count,
    )


def _expanded(found: list[Statement]) -> Iterator[Statement]:
    total = size = 0
    for indices, group in _groups(found):
        total += len(indices or [0]) * len(group)
        size += len(indices or [0]) * sum(len(each.text) for each in group)
        if group and (total > MAX_STATEMENTS or size > MAX_EXPANDED):
            raise LineError(
                f"with its arrays written out, a file may have at most {MAX_STATEMENTS:,} "
                f"statements and {MAX_EXPANDED:,} characters",
                group[0].line,
            )
        if group:
            yield from (_indexed(each, j) for j in indices or [None] for each in group)


def _groups(found: list[Statement]) -> Iterator[tuple[range | None, list[Statement]]]:
    """Statements with the range of j over which they repeat: `x[1..4]'=` or a `%[1..4]` block."""
    remaining = iter(found)
    for each in remaining:
        match = _RANGE.search(each.text)
        if not match:
            yield None, [] if each.text.startswith("%") else [each]
            continue
        first, last = int(match[1]), int(match[2])
        indices = range(first, last + 1) if first <= last else range(first, last - 1, -1)
        if not each.text.startswith("%"):
            yield indices, [each._replace(text=each.text.replace(match[0], "[j]"))]
            continue
        block: list[Statement] = []
        while (inner := next(remaining, None)) and not inner.text.startswith("%"):
            block.append(inner)
        if inner is None or inner.text != "%":
            raise LineError("this block needs a line with % alone at its end", each.line)
        yield indices, block


def _indexed(statement: Statement, j: int | None) -> Statement:
    def value(match: re.Match[str]) -> str:
        form = re.fullmatch(r"j(?:([-+*])(\d{1,9}))?|(\d{1,9})", "".join(match[1].lower().split()))
        if not form:
            raise LineError(
                f"XPPAUT has no index {excerpt(match[0])}; write [j], [j+1], [j-1] or [j*2]",
                statement.line,
            )
        k = int(form[2] or form[3] or 0)
        if form[3]:
            return str(k)
        if j is None:
            raise LineError(f"{match[0]} needs a range, as in x[1..4]'=-x[j]", statement.line)
        index = j * k if form[1] == "*" else j - k if form[1] == "-" else j + k
        if index < 0 and re.fullmatch(r"\w", statement.text[match.start() - 1 : match.start()]):
            raise LineError(f"the index {match[0]} is negative at j = {j}", statement.line)
        return str(index)

    if j is None and statement.command == "aux":
        return statement
    return statement._replace(text=_INDEX.sub(value, statement.text))
