"""Named sets of values: `set burst {gk=4, v=-60, total=500}`."""

import re

from bifkit._errors import BifkitError, unknown_name
from bifkit._model.formats.xppaut.lines import Statement

# How the names of XPPAUT's options for runs and plots start. A set may hold them too.
OPTION = re.compile(
    r"[xyz](p|lo|hi|min|max)|axes|n(jmp|out|mesh|plot|tst|max|pr|col|orm|ewt)|meth|maxstor|tor_per"
    r"|fold|total|dt|t0|trans|bound|a?tol|delay|phi|theta|poi|range|ds|par(min|max)|eps[lus]|auto"
    r"|seed|output|lt|runnow|band|jac_eps"
)


def chosen_set(found: list[Statement], name: object) -> Statement:
    """The set with that name, as a statement of its assignments alone."""
    if not isinstance(name, str):
        raise BifkitError(f"set must be the name of a set, not {type(name).__name__}")
    sets = {}
    for each in found:
        if each.command == "set":
            title, _, body = each.text.partition("{")
            sets[" ".join(title.split())] = each._replace(text=re.sub("[};]", " ", body))
    by_lower_case = {title.lower(): each for title, each in sets.items()}
    if chosen := sets.get(name) or by_lower_case.get(name.lower()):
        return chosen
    raise unknown_name("set", name, sets)
