"""An XPPAUT file as a list of statements: comments dropped, lines joined, arrays written out."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from bifkit._model.formats.decoding import LineError, refusal
from bifkit._model.formats.xppaut.old_style import modernised
from bifkit._model.text.parser import excerpt, plain_numbers

MAX_STATEMENTS = 20_000
MAX_EXPANDED = 2_000_000
_RANGE = re.compile(r"\[\s*+(-?\d{1,9})\s*+\.{2,3}\s*+(-?\d{1,9})\s*+\]")
_INDEX = re.compile(r"\[([^\[\]]*+)(?:\]|$)")  # files leave a last bracket open
_COMMAND = re.compile(r"([a-z]++)\s++(?![\s=('/\[])(.*)", re.IGNORECASE)
# XPPAUT knows a command by its first letter or two. Prose that has lost its # must not pass for
# one, so a word that is not the usual one needs an assignment after it.
_COMMANDS = {"p": "par", "i": "init", "n": "number", "a": "aux", "b": "skip", "w": "wiener"}
_COMMANDS |= {"se": "set", "on": "skip"}
_USUAL = r"[pinw]|par\w*|ini\w*|num\w*|aux\w*|b|b\w*d\w*y|set|only|w[ie]+n\w*"
_REFUSED_COMMANDS = {
    "mksol": "the pH tools extension (mksol)",
    "g$|gl": "global (a reset at an event)",
    "m$|mark": "markov (a random process)",
    "v$|volt": "a Volterra integral (volt)",
    "solv": "an algebraic equation (solve)",
    "export": "export (compiled code)",
}
_REFUSED_TEXT = {
    r"\bint\s*+[{\[]": "a Volterra integral",
    r"^0\s*+=": "an algebraic equation (0 = ...)",
    r"^#include": "#include (a second file)",
}
_RANDOM = re.compile(r"\b(ran|normal|poisson)\s*+\(", re.IGNORECASE)
_WORD = re.compile(r"(?<![\w.])\w++")


class Statement(NamedTuple):
    line: int
    # "par", "init", "number", "wiener", "aux", "table", "special", "set", "@", "skip", or ""
    # for `left = right`
    command: str
    text: str


def statements(text: str, doubts: list[str]) -> list[Statement]:
    """The statements before `done`. Unsupported features are refused first."""
    lines = list(_logical_lines(text))
    if lines and re.fullmatch(r"0*[1-9]\d*", lines[0][1]):
        lines = list(modernised(lines[1:]))
    found = []
    for count, line in lines:
        if re.match(r"d\w*+(\s++[^\s=('/\[]|$)", line, re.IGNORECASE):
            if count < lines[-1][0]:
                doubts.append(
                    f"XPPAUT takes line {count}, {excerpt(line)}, for done; so does bifkit"
                )
            break
        found.append(_classified(count, line, doubts))
    settings = [each for each in found if each.command in ("@", "set")]
    found = list(_expanded([each for each in found if each.command not in ("@", "set", "skip")]))
    return _without_leading_digits(found + settings, doubts)


def _without_leading_digits(found: list[Statement], doubts: list[str]) -> list[Statement]:
    """XPPAUT lets a name such as 5HT start with a digit. Here it becomes _5HT."""
    names: dict[str, str] = {}
    for each in found:
        if each.command in ("par", "number", "wiener"):
            declared = re.findall(r"(?:^|[\s,])(\w++)", re.sub(r"\s*=\s*", "=", each.text))
        else:
            head = re.match(r"[dD](\w+)/[dD][tT]|!?(\w+)", each.text)
            declared = [head[1] or head[2]] if head and each.command in ("", "table") else []
        for name in declared:
            if name[0].isdigit() and not re.fullmatch(r"\d+([eE]\d*)?", name):
                names.setdefault(name.lower(), name)
    doubts += [
        f"{x} is called _{x}, since a name cannot start with a digit" for x in names.values()
    ]

    def renamed(text: str) -> str:
        text = _WORD.sub(lambda word: "_" * (word[0].lower() in names) + word[0], text)
        return re.sub(r"^([dD])(\d\w*/[dD][tT])", r"\1_\2", text)

    return [each._replace(text=renamed(each.text)) for each in found] if names else found


def _logical_lines(text: str) -> Iterator[tuple[int, str]]:
    start, parts = 0, list[str]()
    for count, raw in enumerate([*text.split("\n"), ""], 1):
        line = raw.strip()
        if re.fullmatch(r"#include\s+\S+\.\w+", line):
            yield count, line
        if line.startswith(("#", '"', "“")):
            continue
        line = plain_numbers(line.partition("#")[0]).strip()
        if not re.match(r"%\s*+(\[|$)|t\w*+\s++[^\s=('/]\S*+\s++%", line, re.IGNORECASE):
            line = line.partition("%")[0].rstrip()
        start = start if parts else count
        parts.append(line.rstrip("\\"))
        if not line.endswith("\\"):
            line, parts = "".join(parts).rstrip("; "), []
            if re.fullmatch(r"d|don?|done\b[^=']*", line, re.IGNORECASE):
                return
            if line == "%" or (re.search(r"\w", line) and line.lower() != "end"):
                yield start, line


def _classified(count: int, line: str, doubts: list[str]) -> Statement:
    if line.startswith("@"):
        return Statement(count, "@", line[1:])
    command, rest = "", line
    if match := _COMMAND.fullmatch(line) or re.fullmatch(r"(b[a-z]*+)\s++([^=]*)", line, re.I):
        word, rest = match[1].lower(), match[2]
        for start, feature in _REFUSED_COMMANDS.items():
            if re.match(start, word) and re.search(r"[={]|^\S+(\s+\d+)?$", rest):
                raise refusal(feature, count)
        command = _COMMANDS.get(word[:2]) or _COMMANDS.get(word[0], "")
        if re.match("t$|tab", word) or (word.startswith("ta") and "%" in rest):
            command = "table"
        elif re.match("spec|sp...a", word) and "=" in rest:
            command = "special"
        elif re.fullmatch(r"o|opt\w*", word):
            doubts.append(f"the file of numerical options in line {count} is not read")
            command = "skip"
        elif not command or not (re.fullmatch(_USUAL, word) or "=" in rest):
            return _skipped(line, count, doubts)
    elif not re.match(r"%|#include|\S*+\s*+[=('/\[]|\S*?[=('/\[]", line):
        return _skipped(line, count, doubts)
    if command in ("", "aux", "table"):
        for pattern, feature in _REFUSED_TEXT.items():
            if re.search(pattern, rest, re.IGNORECASE):
                raise refusal(feature, count)
        formula = rest.partition("=" if command == "" else "%")[2]
        if command != "aux" and (random := _RANDOM.search(formula)):
            raise refusal(f"a random number ({random[1].lower()})", count)
    return Statement(count, command, rest)


def skipping(line: str, count: int) -> str:
    return (
        f"line {count}, {excerpt(line)}, is not an XPPAUT statement and is skipped; "
        "start a comment with #, and end a line that goes on with \\"
    )


def _skipped(line: str, count: int, doubts: list[str]) -> Statement:
    doubts.append(skipping(line, count))
    return Statement(count, "skip", "")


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

    if j is None and statement.command in ("aux", "table"):
        return statement
    return statement._replace(text=_INDEX.sub(value, statement.text))
