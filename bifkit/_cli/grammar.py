"""The commands and their flags."""

import argparse
import re
from collections.abc import Sequence
from typing import Any, NoReturn

from bifkit._errors import BifkitError, unknown_name
from bifkit._version import VERSION


def _many(metavar: str, words: str, **more: Any) -> dict[str, Any]:
    return {"metavar": metavar, "help": words, "action": "append", "default": [], **more}


_FLAGS: dict[str, dict[str, Any]] = {
    "--over": _many("NAME=LOW:HIGH", "a free parameter's range; give one or two"),
    "--grid": _many("NAME=LOW:HIGH:COUNT", "one axis of the grid"),
    "--mark": _many("NAME=VALUE,...", "add exact solutions at these values, or periods"),
    "--from": {
        "metavar": "LABEL",
        "dest": "point",
        "help": "start from this point of a saved result",
    },
    "--follow": {
        "metavar": "KIND",
        "help": "which kind of branch or curve, if several start there",
    },
    "--no-cycles": {"action": "store_true", "help": "follow equilibria only"},
    "--cycles": {"action": "store_true", "help": "also count stable cycles"},
    "--times": {"metavar": "[START:]END[:COUNT]", "help": "default: to 100, or an .ode's total"},
    "--transients": {"action": "store_true", "help": "list and shade the long transients"},
    "--h": {"metavar": "FORMULA", "help": "the Dulac function; by default x^a*y^b is searched"},
    "--scheduler": {"metavar": "ADDRESS", "help": "run on this Dask scheduler"},
    "--workers": {"metavar": "N", "type": int, "help": "run on N local Dask workers"},
    "--checkpoint": {"metavar": "FOLDER", "help": "keep finished tiles here, and resume from them"},
    "--set": _many("NAME=VALUE", "a parameter's value; t=0 freezes time"),
    "--named-set": {"metavar": "NAME", "help": "apply this `set` of an .ode file"},
    "--domain": _many("NAME=LOW:HIGH", "where to look for a state"),
    "--start": _many("NAME=VALUE", "a state's initial value"),
    "--log": _many("NAME,...", "the states and parameters that span orders of magnitude"),
    "--period": {"metavar": "FORMULA", "help": "the forcing period"},
    "--angle": _many("NAME[=PERIOD]", "a periodic state; the period is 2*pi unless given"),
    "--freeze": _many("NAME,...", "make these states parameters, at their start values"),
    "--option": _many("NAME=VALUE", "a numerical setting, such as max_period=1e4"),
    "--csv": {
        "metavar": "FILE",
        "nargs": "?",
        "const": "",
        "help": "also write a table (NAME.csv)",
    },
    "--x": {"metavar": "FORMULA", "help": "what the figure has on its x axis"},
    "--y": {"metavar": "FORMULA", "help": "what the figure has on its y axis"},
    "--z": {"metavar": "FORMULA", "help": "draw in three dimensions, with this on the z axis"},
    "--color": {"metavar": "FORMULA", "help": "colour the lines by this"},
    "--spectrum": {"action": "store_true", "help": "draw eigenvalues, roots or multipliers"},
    "--point": {"metavar": "LABEL", "help": "draw one point, by its label or its position"},
    "--overlay": _many("RESULT", "draw another saved result on top"),
    "--output": {
        "metavar": "NAME",
        "help": "write NAME.nc and NAME.png; or end it in .pdf or .svg",
    },
}
_PAGE: dict[str, Any] = {
    "metavar": "NAME.html",
    "help": "the page to write; by default beside the result",
}
_SHORT = {"--output": ["-o"]}
_MODEL = "--set --named-set --domain --start --log --period --angle --freeze"
_AXES = "--x --y --z --color"
_RESULT = f"{_MODEL} --option --output --csv {_AXES}"
_BATCH = f"--scheduler --workers --checkpoint {_RESULT}"
_COMMANDS = {
    "diagram": ("everything in one or two ranges", f"--over --mark --no-cycles {_RESULT}"),
    "continuation": ("what grows from one start", f"--over --from --follow --mark {_RESULT}"),
    "attractor": ("what the start settles on", _RESULT),
    "equilibria": ("every equilibrium in the domain", f"--spectrum {_RESULT}"),
    "sweep": ("what exists in each cell of a parameter grid", f"--grid --cycles {_BATCH}"),
    "basins": ("where each initial state of a grid ends", f"--grid {_BATCH}"),
    "simulate": ("a trajectory from the start", f"--times --transients {_RESULT}"),
    "dulac": ("a proof that a planar model has no cycle", f"--h {_MODEL}"),
    "plot": ("draw a saved result again", f"--point --spectrum --overlay {_AXES} --output --csv"),
    "explore": ("write a saved result as an interactive page", "--output"),
    "examples": ("list the models that ship with bifkit, or show one", ""),
}  # fmt: skip


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise BifkitError(f"{message} (see `{self.prog} --help`)")


def _parser() -> _Parser:
    parser = _Parser(
        prog="bifkit",
        description="Whole bifurcation diagrams, from the equations alone.",
        epilog="example: bifkit diagram song2025-asymmetric --over b1=0.5:0.8 -o song",
    )
    parser.add_argument("--version", action="version", version=f"bifkit {VERSION}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (words, flags) in _COMMANDS.items():
        command = commands.add_parser(name, help=words, description=words[0].upper() + words[1:])
        if name in ("plot", "explore"):
            command.add_argument("source", metavar="RESULT", help="a .nc file")
        elif name == "examples":
            command.add_argument("source", metavar="NAME", nargs="?")
        else:
            what = "a .toml, .ode or SBML file, a saved result, or an example's name"
            command.add_argument("source", metavar="MODEL", help=what)
        for flag in flags.split():
            settings = _FLAGS[flag] | (_PAGE if name == "explore" else {})
            command.add_argument(*_SHORT.get(flag, []), flag, **settings)
    return parser


def parse(words: Sequence[str]) -> argparse.Namespace:
    words = list(words) or ["--help"]
    if not words[0].startswith("-") and words[0] not in _COMMANDS:
        raise unknown_name("command", words[0], _COMMANDS)
    # argparse would take a value such as -1:5, or the formula -x, for a flag.
    for k in reversed(range(1, len(words))):
        value = r"-(?!-|[oh]$)" if words[k - 1] in _AXES.split() else r"-[\d.]"
        if re.match(value, words[k]) and words[k - 1] in _FLAGS:
            words[k - 1 : k + 1] = [f"{words[k - 1]}={words[k]}"]
    arguments, extra = _parser().parse_known_args(words)
    if extra and extra[0].startswith("-"):
        flags = _COMMANDS[arguments.command][1].split()
        raise unknown_name(f"flag of {arguments.command}", extra[0].partition("=")[0], flags)
    if extra:
        hint = "; each NAME=... needs its own flag, such as --over or --set" * ("=" in extra[0])
        raise BifkitError(f"unexpected argument {extra[0]!r}{hint}")
    return arguments
