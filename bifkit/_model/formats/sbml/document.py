"""The text of an SBML file as a libSBML model, with what bifkit cannot honour refused by name."""

import graphlib
import re
from typing import Any
from xml.parsers import expat

from bifkit._errors import BifkitError
from bifkit._model.formats.decoding import LineError, refusal

# libSBML recurses through nested elements and through the terms of a sum, on the C stack.
MAX_DEPTH = 1000
MAX_TERMS = 5000
MAX_FLATTENED = 20_000  # elements, since submodels of submodels multiply
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
_DRAWINGS = ("layout", "render", "groups")  # packages that say nothing of the dynamics
_MEANINGS = {"fbc": "flux balance", "qual": "logical models", "distrib": "random numbers"}
# libSBML's numbers for faults in annotations, notes, units and ontology terms.
_HARMLESS = (range(10308, 10312), range(10401, 10405), range(10501, 10600), range(10701, 10806))


def read_document(text: str) -> Any:
    """The libSBML document. It owns its model, so it must be kept while the model is read."""
    try:
        import libsbml
    except ImportError:
        raise BifkitError("SBML needs python-libsbml: pip install 'bifkit[sbml]'") from None
    if re.match(r"\s*+<(!doctype )?html", text, re.IGNORECASE):
        raise BifkitError("it is a web page, not SBML; download the model's file itself")
    # The text is decoded already, whatever its declaration says.
    text = re.sub(r"\A\s*+<\?xml\s[^>]*+>", lambda found: "\n" * found[0].count("\n"), text)
    text = '<?xml version="1.0" encoding="UTF-8"?>' + text
    packages = _Survey(text).packages
    for package, line in packages.items():
        if package not in (*_DRAWINGS, "comp"):
            meaning = f" ({_MEANINGS[package]})" if package in _MEANINGS else ""
            raise refusal(f"the SBML package {package}{meaning}", line)
    document = libsbml.readSBMLFromString(text)
    if document.getLevel() == 1:
        raise refusal("SBML level 1")
    _check_errors(document)
    if document.getModel() is None:
        raise BifkitError("the file holds no model")
    if "comp" in packages:
        _flatten(document, libsbml)
    _check_features(document.getModel())
    return document


class _Survey:
    """A pass over the XML before libSBML sees it, to find its packages and bound its shape."""

    def __init__(self, text: str) -> None:
        self.packages: dict[str, int] = {}
        self.path: list[str] = []
        self.children = [0]
        self.parser = expat.ParserCreate(namespace_separator=" ")
        self.parser.StartDoctypeDeclHandler = self._doctype
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end
        try:
            self.parser.Parse(text, True)
        except expat.ExpatError as error:
            cause = f"it is not well-formed XML: {expat.ErrorString(error.code)}"
            raise LineError(cause, error.lineno) from None

    def _doctype(self, *_: object) -> None:
        feature = "a DOCTYPE (which can declare entities and name other files)"
        raise refusal(feature, self.parser.CurrentLineNumber)

    def _start(self, name: str, _: object) -> None:
        space, _, tag = name.rpartition(" ")
        line = self.parser.CurrentLineNumber
        if not self.path and tag != "sbml":
            raise LineError(f"it is XML, but not SBML: its root is <{tag[:40]}>", line)
        if len(self.path) >= MAX_DEPTH:
            raise LineError(f"elements may be nested at most {MAX_DEPTH:,} deep", line)
        self.children[-1] += 1
        if self.path[-1:] == ["apply"] and self.children[-1] > MAX_TERMS + 1:
            raise LineError(f"an operator may have at most {MAX_TERMS:,} operands", line)
        if (package := _PACKAGE.fullmatch(space)) and "annotation" not in self.path:
            self.packages.setdefault(package[1], line)
            if tag == "externalModelDefinition":
                raise refusal("a submodel in another file (comp)", line)
        self.path.append(tag)
        self.children.append(0)

    def _end(self, _: str) -> None:
        self.path.pop()
        self.children.pop()


def _check_errors(document: Any) -> None:
    """libSBML skips what it cannot read, so each such fault must stop the reading."""
    for error in map(document.getError, range(document.getNumErrors())):
        harmless = any(error.getErrorId() in numbers for numbers in _HARMLESS)
        # Faults in a drawing are not always filed under its package.
        drawing = re.search(r"[Pp]ackage '?(layout|render)", error.getMessage())
        harmless = harmless or bool(drawing) or error.getPackage() in _DRAWINGS
        if (error.isError() or error.isFatal()) and not harmless:
            detail = error.getMessage().strip().rpartition("\n")[2].strip()[:300]
            cause = f"it is not valid SBML: {error.getShortMessage()}. {detail}"
            raise LineError(cause, error.getLine())


def _flatten(document: Any, libsbml: Any) -> None:
    main = document.getModel()
    models = {each.getId(): each for each in document.getPlugin("comp").getListOfModelDefinitions()}
    models[main.getId()] = main
    parts = {
        name: [each.getModelRef() for each in model.getPlugin("comp").getListOfSubmodels()]
        for name, model in models.items()
    }
    sizes: dict[str, int] = {}
    try:
        for name in graphlib.TopologicalSorter(parts).static_order():
            if name not in models:
                raise BifkitError(f"the submodel {name!r} is not defined in this file")
            own = 1 + models[name].getListOfAllElements().getSize()
            sizes[name] = own + sum(sizes[part] for part in parts[name])
    except graphlib.CycleError as error:
        raise BifkitError(f"the submodel {error.args[1][0]!r} contains itself") from None
    if sizes[main.getId()] > MAX_FLATTENED:
        raise BifkitError(f"with its submodels, a model may have {MAX_FLATTENED:,} elements")
    request = libsbml.ConversionProperties()
    request.addOption("flatten comp", True)
    request.addOption("performValidation", False)
    if document.convert(request) != libsbml.LIBSBML_OPERATION_SUCCESS:
        _check_errors(document)
        raise BifkitError("its submodels (comp) cannot be flattened")


def _check_features(model: Any) -> None:
    def refuse(feature: str, element: Any) -> LineError:
        label = f" ({element.getId()})" if element.getId() else ""
        return refusal(feature + label, element.getLine())

    if model.getNumEvents():
        raise refuse("an event", model.getEvent(0))
    for rule in model.getListOfRules():
        if rule.isAlgebraic():
            raise refuse("an algebraic rule", rule)
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            raise refuse("a fast reaction", reaction)
