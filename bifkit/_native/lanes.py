"""A routine without branches, for several sets of arguments at once in vector registers.

Each of its arrays gains a last axis of lanes, whose number is a power of two. Every lane gets the
very numbers that it would alone.
"""

import re

from bifkit._native.compiler import LONG

_WORD = re.compile(r"(?<![\w%@.])(?:(double|i1|i64)|0x\w+|-?\d+)\b")
_DECLARED = re.compile(r"declare (\w+) @([\w.]+)\(([^)]*)\)")


def _instruction(line: str, lanes: int) -> str:
    kinds = []

    def widen(word: re.Match[str]) -> str:
        if word[1]:
            kinds.append(word[1])
        return f"<{lanes} x {word[1]}>" if word[1] else f"splat ({kinds[-1]} {word[0]})"

    if "getelementptr" in line:
        return _WORD.sub(widen, line, 1)
    aligned = ", align 8" * (line.startswith("store") or " = load " in line)
    return re.sub(r"@([\w.]+)\(", r"@lanes.\1(", _WORD.sub(widen, line)) + aligned


def _function(kind: str, name: str, count: int, lanes: int) -> list[str]:
    """One of C's, called for each lane, unless it is an instruction."""
    reals, results = f"<{lanes} x double>", f"<{lanes} x {kind}>"
    heads = ", ".join(f"{reals} %x{k}" for k in range(count))
    lines, last = [f"define private {results} @lanes.{name}({heads}) alwaysinline {{"], "poison"
    if name.startswith("llvm.") and kind == "double":
        whole = name.replace(".f64", f".v{lanes}f64")
        declared = f"declare {reals} @{whole}({', '.join([reals] * count)})"
        return [declared, *lines, f"%y = call {reals} @{whole}({heads})", f"ret {reals} %y", "}"]
    for lane in range(lanes):
        lines += [f"%x{k}.{lane} = extractelement {reals} %x{k}, i32 {lane}" for k in range(count)]
        own = ", ".join(f"double %x{k}.{lane}" for k in range(count))
        lines.append(f"%y{lane} = call {kind} @{name}({own})")
        lines.append(f"%z{lane} = insertelement {results} {last}, {kind} %y{lane}, i32 {lane}")
        last = f"%z{lane}"
    return [*lines, f"ret {results} {last}", "}"]


def in_lanes(text: str, lanes: int) -> str:
    """Raises `NotImplementedError` if the routine branches, or is too long to optimise."""
    lines = text.splitlines()
    begin = next(k for k, line in enumerate(lines) if line.startswith("define")) + 1
    if len(lines) > LONG or re.search(r"^br | alloca | constant | fptrunc ", text, re.MULTILINE):
        raise NotImplementedError
    functions = [
        line
        for kind, name, arguments in _DECLARED.findall(text)
        for line in _function(kind, name, arguments.count("double"), lanes)
    ]
    body = [_instruction(line, lanes) for line in lines[begin:-2]]
    return "\n".join([*functions, *lines[:begin], *body, *lines[-2:]])
