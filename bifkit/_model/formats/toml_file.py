"""Models in TOML, with the signs, quotes and Greek keys that people paste into them."""

import re
import tomllib
from typing import Any

from bifkit._errors import unknown_name
from bifkit._model.formats.decoding import LineError
from bifkit._model.text.parser import NAME, NUMBER, comma_advice, excerpt, plain, plain_numbers

_TABLES = ("equations", "parameters", "definitions", "domain", "start", "angles", "outputs")
_SETTINGS = ("log", "period", "name", "discrete")
_QUOTED = re.compile(
    r'''(\#.*|"""(?s:.*?)(?:"{3,5}|\Z)|\'\'\'(?s:.*?)(?:'{3,5}|\Z)'''
    r"""|"(?:[^"\\\n“”]|\\.|[“”](?=.*"))*+["“”]?|'[^'\n]*'?|[“”„][^“”"\n]*[“”"]?|[‘’][^‘’\n]*[‘’]?)"""
)
_BARE_KEY = re.compile(rf"(?:^|(?<=[{{,\n]))([^\S\n]*+)({NAME}+(?:\([^()\n]*+\))?)(?=[^\S\n]*+=)")
Lines = dict[tuple[str, str], int]


def read_toml(text: str) -> tuple[dict[str, Any], Lines]:
    """The arguments of a model, and the line of each (table, key)."""
    text = _standard(text)
    if re.search(r"(?:\.[^.,=\n]*+){30}", _QUOTED.sub("_", text)):
        raise LineError("a key is nested more than 30 deep")
    try:
        recipe = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise _syntax_error(str(error), text.split("\n")) from None
    except RecursionError:
        raise LineError("its lists or tables are nested too deeply") from None
    except ValueError:
        raise LineError("a number in it has too many digits") from None
    lines = _key_lines(text)
    for key, value in recipe.items():
        if key not in _TABLES + _SETTINGS:
            cause = str(unknown_name("table or setting", key, _TABLES + _SETTINGS))
            if not isinstance(value, dict):
                cause += " (an equation or a value belongs below its table's heading)"
            raise LineError(cause, lines.get(("", key)))
    for table in _TABLES:
        entries = recipe.get(table)
        for key in (*_SETTINGS, "angles") if isinstance(entries, dict) else ():
            value = recipe[table].get(key)
            if key not in recipe.get("equations", {}) and _is_misplaced(table, key, value):
                raise LineError(f"{key} must stand above the first table", lines.get((table, key)))
    return recipe, lines


def _is_misplaced(table: str, key: str, value: Any) -> bool:
    """TOML puts a setting that is written at the end of a file into the last table."""
    if table in ("domain", "start"):
        return value is not None
    return isinstance(value, list if key in ("log", "angles") else bool)


def _standard(text: str) -> str:
    """Strict TOML with the same lines: plain signs and quotes, and quotes on keys such as τ."""

    def quote(match: re.Match[str]) -> str:
        return match[0] if re.fullmatch(r"\w+", match[2], re.ASCII) else f'{match[1]}"{match[2]}"'

    parts = _QUOTED.split(text)
    parts[::2] = [_BARE_KEY.sub(quote, part) for part in parts[::2]]
    parts = _QUOTED.split(
        "".join(_straight(part) if i % 2 else part for i, part in enumerate(parts))
    )
    parts[::2] = map(plain_numbers, parts[::2])
    return "".join(parts)


def _straight(quoted: str) -> str:
    if quoted[0] in '"“”„‘’' and quoted[-1] in '"“”‘’' and len(quoted) > 1:
        return f'"{quoted[1:-1]}"'
    return quoted


def _key_lines(text: str) -> Lines:
    lines: Lines = {}
    table = ""
    for count, line in enumerate(text.split("\n"), 1):
        if heading := re.match(r"""\s*+\[+\s*+["']?([^\]"'\s,]++)["']?\s*+\]""", line):
            table = heading[1]
            lines.setdefault(("", table), count)
        elif key := re.match(r"""\s*+(?:"([^"]*)"|'([^']*)'|([\w-]++))\s*+[=.]""", line):
            lines.setdefault((table, key[1] or key[2] or key[3] or ""), count)
    return lines


def _syntax_error(message: str, lines: list[str]) -> LineError:
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)$", message)
    count = int(place[1]) if place and place[1] else len(lines)
    line = lines[count - 1].strip()
    key, equals, value = (part.strip() for part in line.partition("#")[0].partition("="))
    cause = message[: place.start() if place else None][:200]
    if "overwrite" in cause or "twice" in cause:
        cause = f"duplicate name {excerpt(key)}; give it once"
    elif comma := re.fullmatch(r"([-+]?\d+),([\d.]+(?:[eE][-+]?\d+)?)", value):
        cause = comma_advice(comma[1][:20], comma[2][:20])
    elif re.fullmatch(rf"[-+]?{NUMBER}", value) and re.fullmatch(r'[\w-]+|"[^"]*"', key):
        cause = f"TOML does not take the number {value[:30]}; write {float(value)!r}"
    elif equals and re.fullmatch(rf"{NAME}'|d{NAME}/dt", plain(key)):
        cause = 'the left-hand side must be the state\'s name alone, as in x = "r*x"'
    elif value.startswith("(") and "," in value:
        cause = "a range needs square brackets, as in [0, 10]"
    elif value and value[0] not in "\"'[{":
        cause = "a value must be a plain number, or a formula in straight double quotes"
    return LineError(f"{cause} (in {excerpt(line)})", count)
