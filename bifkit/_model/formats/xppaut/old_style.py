"""The layout of XPPAUT's first files, which start with a count of their equations."""

import re
from collections.abc import Iterator

from bifkit._model.formats.decoding import LineError, refusal

_RENAMED = {"p": "par", "n": "number", "w": "wiener", "t": "table", "b": "bdry", "c": "options"}
_RENAMED |= {"g": "global", "m": "markov", "r": "markov", "i": "volt", "k": "volt"}
_MOST_ARGUMENTS = 20  # XPPAUT's own limit


def modernised(lines: list[tuple[int, str]]) -> Iterator[tuple[int, str]]:
    """The same lines as today's statements. A command is known by its first letter, and the `o`
    lines give the formulas of the variables, the fixed quantities and the auxiliaries in turn."""
    heads: dict[str, list[str]] = {"v": [], "f": [], "a": []}
    formulas = []
    for count, line in lines:
        word, _, rest = re.sub(r"\s+", " ", line).partition(" ")
        letter = word[0].lower()
        if letter in heads:
            heads[letter] += re.findall(r"([^\s,=]++)(?: ?= ?[^\s,]*+)?", rest)
            if letter == "v":
                yield count, f"init {rest}"
        elif letter == "o":
            formulas.append((count, rest))
        elif letter == "u":
            function = re.fullmatch(r"(\S+) (\d\d?) (.+)", rest)
            if not function or not 0 < int(function[2]) <= _MOST_ARGUMENTS:
                raise LineError("expected: user NAME COUNT FORMULA", count)
            arguments = ",".join(f"arg{k + 1}" for k in range(int(function[2])))
            yield count, f"{function[1]}({arguments})={function[3]}"
        elif letter in _RENAMED or letter == "@":
            yield count, line if letter == "@" else f"{_RENAMED[letter]} {rest}"
        else:
            raise refusal(f"the command {word[:20]!r} in a file of the old layout", count)
    lefts = [f"{name}'" for name in heads["v"]] + heads["f"]
    if len(formulas) < len(lefts):
        raise LineError(f"no line that starts with o gives {lefts[len(formulas)]} its formula")
    names = heads["a"] + [f"aux{k + 1}" for k in range(len(heads["a"]), len(formulas))]
    for left, (count, formula) in zip(lefts + [f"aux {x}" for x in names], formulas, strict=False):
        yield count, f"{left}={formula}"
