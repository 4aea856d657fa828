"""SBML files, written here with libSBML's own formula syntax. Expected values are closed forms."""

import math
import pickle
import sys
from fractions import Fraction

import libsbml
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bifkit as bk
from bifkit._model.formats.sbml.moieties import conserved_sums

CELL = '<compartment id="cell" size="2" constant="true"/>'
COMP = "http://www.sbml.org/sbml/level3/version1/comp/version1"


def mathml(formula):
    tree = libsbml.parseL3Formula(formula)
    return libsbml.writeMathMLToString(tree).partition("?>")[2].replace("\n", "")


def species(name, value='initialConcentration="1"', home="cell", flags=""):
    """`flags` may hold b for boundary, c for constant and s for substance units."""
    keys = {"boundaryCondition": "b", "constant": "c", "hasOnlySubstanceUnits": "s"}
    given = " ".join(f'{key}="{str(flag in flags).lower()}"' for key, flag in keys.items())
    return f'<species id="{name}" compartment="{home}" {value} {given}/>'


def parameters(**values):
    return "".join(f'<parameter id="{k}" value="{v}" constant="false"/>' for k, v in values.items())


def listed(kind, items):
    return f"<listOf{kind}>{items}</listOf{kind}>\n" if items else ""


def reaction(name, used, made, law, **local):
    def side(names):
        tag = '<speciesReference species="{}" stoichiometry="1" constant="true"/>'
        return "".join(map(tag.format, names.split()))

    own = "".join(f'<localParameter id="{k}" value="{v}"/>' for k, v in local.items())
    return (
        f'<reaction id="{name}" reversible="false">'
        f"{listed('Reactants', side(used))}{listed('Products', side(made))}"
        f"<kineticLaw>{mathml(law)}{listed('LocalParameters', own)}</kineticLaw></reaction>"
    )


def rules(kind, **formulas):
    key = "symbol" if kind == "initialAssignment" else "variable"
    return "".join(f'<{kind} {key}="{k}">{mathml(f)}</{kind}>' for k, f in formulas.items())


def document(attributes="", after="", **lists):
    body = "".join(listed(kind, items) for kind, items in ({"Compartments": CELL} | lists).items())
    return (
        '<?xml version="1.0" encoding="UTF-8"?>\n'
        '<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2" '
        f'{attributes}>\n<model id="m">\n{body}</model>{after}</sbml>\n'
    )


def equation(formula, **lists):
    lists = {"Parameters": parameters(x=0.5, a=3), "Rules": rules("rateRule", x=formula)} | lists
    return document(**lists)


ENZYME = document(
    Species=species("S", 'initialAmount="6"')
    + species("E")
    + species("C", 'initialConcentration="0.5"')
    + species("P", 'initialConcentration="0"', flags="b"),
    Parameters=parameters(k=10, bound=0),
    Rules=rules("assignmentRule", bound="C/(C + E)"),
    Reactions=reaction("bind", "S E", "C", "cell*k*S*E", k=4) + reaction("cut", "C", "E P", "k*C"),
)


@pytest.fixture
def read(tmp_path):
    def load(text, name="m.xml", encoding="utf-8"):
        (tmp_path / name).write_text(text, encoding=encoding)
        return bk.load_model(tmp_path / name)

    return load


def rates(model, lagged=None, t=0.0):
    return model._field.evaluate(list(model.start.values()), lagged, t, model._values).tolist()


def test_a_network(read):
    model = read(ENZYME)
    assert model.start == {"S": 3, "E": 1, "C": 0.5} and model._nonnegative == ("S", "E", "C")
    assert model.parameters == {"P": 0, "k": 10, "cell": 2, "bind_k": 4, "total_E": 1.5}
    assert rates(model) == [-12, -9.5, 9.5]
    assert rates(model.with_parameters(cell=5)) == [-12, -11, 11]
    assert model._totals == {"total_E": {"E": 1, "C": 1}}
    assert model.with_parameters(total_E=3).start == pytest.approx({"S": 3, "E": 2, "C": 1})
    assert model._outputs.numpy([0, 3, 1], None, 0, model._values) == [0.25]
    assert pickle.loads(pickle.dumps(model)) == model


@pytest.mark.parametrize(
    ("name", "encoding"), [("m.sbml", "utf-8-sig"), ("m", "utf-16"), ("m.txt", "cp1252")]
)
def test_any_name_and_encoding(read, name, encoding):
    text = "\n" + ENZYME.replace('id="m"', 'id="m" name="Müller"').replace("\n", "\r\n")
    assert read(text, name, encoding) == read(ENZYME)


def test_level_2(read):
    old = libsbml.readSBMLFromString(ENZYME)
    assert old.setLevelAndVersion(2, 4, False)
    assert read(libsbml.writeSBMLToString(old)) == read(ENZYME)


def test_transport_conserves_amounts_at_any_sizes(read):
    model = read(
        document(
            Compartments=CELL + '<compartment id="nucleus" size="0.5" constant="true"/>',
            Species=species("A") + species("B", home="nucleus") + species("N", flags="s"),
            Reactions=reaction("enter", "A", "B N N", "3*A"),
        )
    )
    assert model.start["N"] == 2 and rates(model) == [-1.5, 6, 6]
    assert rates(model.with_parameters(nucleus=3)) == [-1.5, 1, 6] and not model._totals


def test_growth_dilutes(read):
    model = read(
        document(
            Species=species("A") + species("B", flags="b"),
            Rules=rules("assignmentRule", cell="2*exp(time/4)"),
        )
    )
    assert rates(model, t=3) == pytest.approx([-0.25])
    assert model.parameters == {"B_amount": 2} and list(model.outputs) == ["cell", "B"]
    assert model._outputs.numpy([1], None, 4, model._values) == pytest.approx(
        [2 * math.e, 1 / math.e]
    )


def test_initial_assignments_follow_parameters(read):
    assigned = rules("initialAssignment", x="b + 1", b="2*a", c="x", d="1/4")
    values = parameters(x=0, a=3, b=0, c=0, d=0)
    model = read(equation("b + c", Parameters=values, InitialAssignments=assigned))
    assert model.start == {"x": 7} and model.parameters == {"a": 3, "c": 7, "d": 0.25, "cell": 2}
    assert rates(model.with_parameters(a=5)) == [17]


FORMULAS = {
    "piecewise(1, x > 1, 2, x > 0, 3)": 2, "root(3, 8*a^3)": 6, "log(2, 8) + log10(100)": 5,
    "factorial(a + 1)": 24, "rem(-7, a)": -1, "quotient(-7, a)": -2, "0 < x < a": 1,
    "xor(x > 0, a > 0, true)": 1, "implies(x > 1, false)": 1, "max(1, a, 2) - min(x, 1)": 2.5,
    "sec(x)*cos(x) + arccot(1)": 1 + math.pi / 4, "-a^2": -9, "(2^a)^2": 64, "plus() + times()": 1,
    "1.1e-7*exponentiale": 1.1e-7 * math.e, "avogadro": 6.02214179e23, "rateOf(a) + time": 0,
}  # fmt: skip


@pytest.mark.parametrize(("formula", "value"), FORMULAS.items())
def test_formulas(read, formula, value):
    assert rates(read(equation(formula))) == pytest.approx([value], rel=1e-14)


def test_functions_delays_and_long_formulas(read):
    hill = mathml("lambda(a, n, a^n/(1 + a^n))")
    functions = f'<functionDefinition id="hill">{hill}</functionDefinition>'
    model = read(equation("delay(hill(x, 2)*time, a)", FunctionDefinitions=functions))
    assert model._field.delay_values(model._values) == [3]
    assert rates(model, [[2]], t=8) == [4]
    steps = ", ".join(f"{k}, time < {k}" for k in range(300))
    assert rates(read(equation(f"piecewise({steps}, 0)")), t=250.5) == [251]


def test_ids_that_bifkit_has_a_use_for(read):
    text = document(
        Parameters=parameters(T=1, E=2, PI_=3, lambda_=4, log_=5),
        Rules=rules("rateRule", T="T + exp(E) + PI_*pi + lambda_ + log_ + time"),
    )
    for old, new in {"T": "t", "E": "exp", "PI_": "pi", "lambda_": "lambda", "log_": "log"}.items():
        text = text.replace(f'"{old}"', f'"{new}"').replace(f"<ci> {old} <", f"<ci> {new} <")
    with pytest.warns(bk.BifkitWarning, match="t is called t_, exp is called exp_,"):
        model = read(text)
    assert model.states == ("t_",) and list(model.parameters)[:4] == ["exp_", "pi", "lambda", "log"]
    assert rates(model, t=10) == pytest.approx([20 + math.exp(2) + 3 * math.pi])


def test_a_species_that_is_a_voltage_may_be_negative(read):
    text = document(
        Species=species("V", 'initialConcentration="-60"') + species("W") + species("C"),
        Rules=rules("rateRule", V="1", W="-1", C="1 - C"),
    )
    assert read(text)._nonnegative == ("C",)


@pytest.mark.parametrize(
    ("lists", "message"),
    [
        ({"Species": species("A", "")}, "A no initial value, and 0"),
        ({"Constraints": f"<constraint>{mathml('x < 1')}</constraint>"}, "not checked"),
        ({"Reactions": '<reaction id="r" reversible="false"/>'}, "rate of r is taken as 0"),
        ({"Rules": rules("assignmentRule", x="time")}, "one state is the clock"),
        ({"Rules": rules("rateRule", x="notanumber")}, "holds a NaN"),
    ],
)
def test_nothing_is_assumed_in_silence(read, lists, message):
    with pytest.warns(bk.BifkitWarning, match=message):
        read(equation("1", **lists))


def with_submodels(main, **definitions):
    def uses(names):
        tag = '<comp:submodel comp:id="s{}" comp:modelRef="{}"/>'
        parts = "".join(tag.format(*pair) for pair in enumerate(names))
        return f"<comp:listOfSubmodels>{parts}</comp:listOfSubmodels>" * bool(names)

    own = listed("Parameters", parameters(y=2)) + listed("Rules", rules("rateRule", y="-y"))
    models = "".join(
        f'<comp:modelDefinition id="{name}">{own}{uses(names)}</comp:modelDefinition>'
        for name, names in definitions.items()
    )
    after = f"<comp:listOfModelDefinitions>{models}</comp:listOfModelDefinitions>"
    text = document(f'xmlns:comp="{COMP}" comp:required="true"', after)
    return text.replace("</model>", uses(main) + "</model>")


def test_submodels_are_flattened(read):
    model = read(with_submodels(["part", "part"], part=[]))
    assert model.start == {"s0__y": 2, "s1__y": 2} and rates(model) == [-2, -2]


EVENT = '<event id="dose" useValuesFromTriggerTime="true"/>'
FAST = ENZYME.replace("version2", "version1").replace('version="2"', 'version="1"')
FLUX = '<fbc:listOfObjectives xmlns:fbc="http://www.sbml.org/sbml/level3/version1/fbc/version2"/>'
OUTSIDE = f'<externalModelDefinition xmlns="{COMP}" id="e" source="other.xml"/>'
DOUBLING = {f"d{k}": [f"d{k + 1}"] * 2 for k in range(40)} | {"d40": []}
REFUSED = {
    r"line 7: an event \(dose\) is not": equation("1", Events=EVENT),
    "an algebraic rule": equation("1", Rules=f"<algebraicRule>{mathml('x')}</algebraicRule>"),
    "a fast reaction": FAST.replace('reversible="false"', 'reversible="false" fast="true"'),
    "package fbc": ENZYME.replace("</model>", FLUX + "</model>"),
    "submodel in another file": document(after=OUTSIDE),
    "contains itself": with_submodels(["p"], p=["p"]),
    "may have 20,000 elements": with_submodels(["d0"], **DOUBLING),
    "DOCTYPE": ENZYME.replace("<sbml", '<!DOCTYPE sbml [<!ENTITY e SYSTEM "m.txt">]><sbml'),
    "a delay that varies": equation("delay(x, x)"),
    "a delayed rate": equation("1", Rules=rules("rateRule", x="x", a="delay(rateOf(x), 1)")),
    "a history that varies": equation(
        "delay(x, 1)", InitialAssignments=rules("initialAssignment", x="sin(time)")
    ),
    "may jump": document(Species=species("A"), Rules=rules("assignmentRule", cell="ceil(time)")),
    "circular definition": equation("1", Rules=rules("assignmentRule", x="a", a="x")),
    "uses 'b', which is no id": equation("b"),
    "'f' is not defined": equation("f(x)"),
    "a is used, but has no value": equation("a").replace('value="3"', ""),
    "duplicate id 'x'": equation("1", Species=species("x")),
    "x is set twice": equation("1", Rules=rules("rateRule", x="1") * 2),
    "not valid SBML": ENZYME.replace("listOfReactions", "listOfReaction"),
    "not well-formed": ENZYME[:-30],
    "not SBML: its root is <svg>": "<svg/>",
    "a web page": "\n<!doctype html><html>",
    "at most 1,000 deep": document(Rules="<a>" * 2000),
    "at most 5,000 operands": document(Rules="<apply>" + "<pi/>" * 6000),
    "at most 20,000,000 bytes": ENZYME + " " * 20_000_000,
    "more than 2,000 states": document(Species="".join(species(f"s{k}") for k in range(2001))),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_cause(read, message):
    with pytest.raises(bk.BifkitError, match=f"m.xml.*{message}"):
        read(REFUSED[message])


def test_without_libsbml_the_error_says_what_to_install(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(bk.BifkitError, match=r"pip install 'bifkit\[sbml\]'"):
        read(ENZYME)


def sums_of(matrix):
    changes = {f"s{i}": dict(enumerate(map(Fraction, row))) for i, row in enumerate(matrix)}
    laws = [[law.get(name, 0) for name in changes] for law in conserved_sums(changes)]
    return np.reshape(laws, (-1, len(matrix)))


def test_moieties_are_preferred():
    # A + B <-> C, and 2 C <-> D. Elimination alone would give A - B.
    assert sums_of([[-1, 0], [-1, 0], [1, -2], [0, 1]]).tolist() in (
        [[1, 0, 1, 2], [0, 1, 1, 2]],
        [[0, 1, 1, 2], [1, 0, 1, 2]],
    )


_ROWS = st.lists(st.sampled_from([0, 0, 0, 1, -1, 2, -0.5]), min_size=4, max_size=4)


@settings(derandomize=True, deadline=None, database=None, max_examples=150)
@given(st.lists(_ROWS, min_size=1, max_size=8))
def test_the_totals_are_a_basis_of_what_is_conserved(matrix):
    laws = sums_of(matrix)
    assert not (laws @ matrix).any()
    assert len(laws) == len(matrix) - np.linalg.matrix_rank(matrix)
    assert not len(laws) or np.linalg.matrix_rank(laws) == len(laws)


def test_a_catalyst_leaves_no_rounding_in_its_own_rate(read):
    text = document(
        Species=species("G") + species("B") + species("M"),
        Reactions=reaction("bind", "G", "B", "cell*G/3") + reaction("copy", "G", "G M", "1e20*G"),
    )
    assert rates(read(text)) == [-1 / 3, 1 / 3, 5e19]
