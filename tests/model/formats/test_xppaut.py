"""XPPAUT files. Expected values were printed by XPPAUT 6.11b."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bifkit as bk


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("xppaut") / "m.ode"

    def load(text):
        path.write_text(text, encoding="utf-8")
        return bk.load_model(path)

    return load


def rates(model, lagged=None, t=0.0):
    return model._field.evaluate(list(model.start.values()), lagged, t, model._values).tolist()


ARITHMETIC = {
    "2^3^2": 64, "2**3": 8, "-a^2": -4, "8/2/2": 2, "(-2)^2": 4, "3-(-a)": 5,
    "1+2<4": 2, "1<2+4": 5, "2*3<4": 2, "2<3^2": 1, "2^3<4": 0, "-a<0": 0, "3>2>1": 0, "3*2==2": 3,
    "1|0&0": 1, "1+0&0": 1, "1&2*3": 3, "0|1+1": 2, "1+1|0": 1, "-1&1": 1, "a-1<3&a+1>1": 1,
    "not(0)+1": 2, "not(1)<2": 0, "not(0)*3": 3, "heav(0)": 1, "sign(0)": 0, "flr(-1.5)": -2,
    "log(10)": 2.3025851, "LN(10)": 2.3025851, "log10(100)": 2, "Pi": 3.1415927,
    "mod(-1,3)": 2, "mod(1,-3)": 1, "mod(-4,-3)": -4, "mod(-6,-3)": 0, "mod(-5.5,a)": 0.5,
    "2*if(0)then(2)else(3)^2": 18, "IF(-1)THEN(2)ELSE(3)": 2, "besselj(1,2)": 0.57672483,
    "sum(1,4)of(i'^2)+1": 31, "sum(1.7,3.7)of(i')": 6, "sum(3,1)of(1)": 0, "atan2(1,2)": 0.4636476,
}  # fmt: skip


@pytest.mark.parametrize(("text", "value"), ARITHMETIC.items())
def test_arithmetic(read, text, value):
    assert rates(read(f"par a=2\nx'={text}")) == pytest.approx([value], rel=1e-7)


def test_every_kind_of_statement(read):
    model = read(
        """# a comment \\
        " {a=2} a comment with an action
        % another
        p a=1, B = 2 c=3
        params d=-.5e1,,e
        PARAM f=6  # trailing
        n k=10
        number m=20
        !twice=2*A
        G(s,u)=s*U+later
        later=K+m
        dV/dT = g(twice,b) \\
            + c
        w' = d + e + F*v
        z'=0
        i v=7 w=1
        W(0)=8
        aux P.E.=v^2
        b v-v'
        only v
        set other {a=5,meth=discrete}
        @ TOTAL=30, dt=.05 meth=cvode
        end
        done
        wiener n
        """
    )
    assert model.parameters == {"a": 1, "B": 2, "c": 3, "d": -5, "e": 0, "f": 6}
    assert model.start == {"V": 7, "w": 8, "z": 0}
    assert model.domain is None
    assert rates(model) == [37, 37, 0]
    assert rates(model.with_parameters(A=2, b=3)) == [45, 37, 0]
    assert model.replace(domain={"v": (0, 1)}).domain == {"V": (0, 1)}
    assert model.metadata["options"] == {"total": "30", "dt": ".05", "meth": "cvode"}
    assert model.metadata["aux"] == {"P.E.": "v^2"}


def test_command_letters_are_names_too(read):
    assert rates(read("p = 3\nd =4\ni=5\nb (s) = 2*s\nn'=b(p)+d+i")) == [15]


def test_arrays(read):
    model = read(
        "x0'=x[2]\nx[1..2]'=x[j-1]+[j*10]\ninit x[0..2]=[j+1]\n"
        "%[1..2]\ndu[j]/dt=k[j]\nv[j]'=sum(0,n-1)of(shift(x0,i')*[j])\n%\npar k[1..2]=[j]\npar n=3"
    )
    assert model.states == ("x0", "x1", "x2", "u1", "v1", "u2", "v2")
    assert rates(model) == [3, 11, 22, 1, 6, 2, 12]
    assert list(model.parameters) == ["k1", "k2"]


def test_delays_and_histories(read):
    model = read("f(t)=t*delay(X,a+1)\nx'=f(10)+del_shft(x,1,2)\ny'=0\npar a=2\nx(0)=1-t")
    assert model._field.delay_values(model._values).tolist() == [3, 2]
    assert rates(model, [[1, 2], [3, 4]]) == [14, 0]
    assert model.start == {"x": 1, "y": 0}
    assert model.metadata["history"] == {"x": "1-t"}


def test_an_initial_formula_that_xppaut_reads_otherwise_warns(read):
    with pytest.warns(bk.BifkitWarning, match="starts from 2"):
        assert read("par a=3\nx'=0\nx(0)=2*a").start == {"x": 6}


def test_time_can_be_frozen(read):
    model = read("s(t)=heav(T-5)\nx'=s(t)-delay(x,1)")
    assert model._field.forced
    assert not model.with_parameters(T=0)._field.forced
    assert rates(model.with_parameters(t=0).with_parameters(T=6), [[0.25]]) == [0.75]
    assert read("x'=1\naux y=t").with_parameters(t=0).parameters == {}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("global 1 x-1 {x=0}", "global"),
        ("g 1 {x-1} {x=0}", "global"),
        ("wiener w[0..9]", "wiener"),
        ("markov z 2\n{0} {1}\n{1} {0}", "markov"),
        ("y=2*RAN(1)", "random number"),
        ("y'=normal(0,1)", "random number"),
        ("u(t)=int{exp(-t)#x}", "Volterra"),
        ("u'=int[.5]{1#x}", "Volterra"),
        ("volt u=x", "Volterra"),
        ("table w % 11 -5 5 t", "table"),
        ("special k=conv(even,5,2,w,x)", "special"),
        ("0= x+y", "algebraic"),
        ("solve y=1", "algebraic"),
        ("export {x} {y}", "export"),
        ("#include more.inc", "#include"),
        ("y(t+1)=y", "map"),
        ("y[1..2](T + 1) = 1", "map"),
        ("@ total=3,meth=discrete", "map"),
        ("@ METHOD = D", "map"),
        ("@ meth=0", "map"),
        ("y'=shift(x,x)", "not a constant"),
        ("y'=delay(x,x)", "state-dependent"),
        ("y'=delay(x,-1)", "negative delays"),
        ("par b=0,5", "write 0.5"),
        ("par b=1/2", "plain number"),
        ("par A=2", "duplicate name 'A': line 1"),
        ("par T=300", "reserves"),
        ("y'=2x", r"write 2\*x"),
        ("y'=a(x+1)", r"write a\*\(...\)"),
        ("y'=xx", "did you mean 'x'"),
        ("init z=1", "unknown state 'z'"),
        ("f=f+1", "circular"),
        ("!b=2*x", "depends on x"),
        ("+ 2*x", "not an XPPAUT statement"),
        ("dy/dt -y", "not an XPPAUT statement"),
        ("y[0..2]'=y[j-1]", "negative at j = 0"),
        ("y[0..2]'=[2*j]", "no index"),
        ("%[1..2]\ny[j]'=1", "needs a line with %"),
        ("y[1..999999999]'=1", "at most 20,000 statements"),
        ("y[1..5000]'=1", "more than 2,000 states"),
        ("y'=sum(1,1e12)of(1)", "at most 200,000 terms"),
    ],
)
def test_refusals_name_the_line_and_the_cause(read, line, message):
    with pytest.raises(bk.BifkitError, match=f"m.ode, line 3: .*({message})"):
        read(f"par a=1\nx'=-x\n{line}\n")


_PIECES = [*"xaj012.,+-*/^()<&|=' ", "if(", ")then(", ")else(", "not", "sum(", ")of(", "i'", "pi"]
_PIECES += ["shift(", "delay(", "mod(", "f(", "[j]", "x,", "t", "flr("]
_HEADS = ["y'=", "y[1..2]'=", "x(0)=", "!b=", "g(t)=", "par ", "init ", "@ ", "aux ", ""]


@settings(derandomize=True, deadline=None, database=None, max_examples=500)
@given(st.sampled_from(_HEADS), st.lists(st.sampled_from(_PIECES), max_size=8).map("".join))
@pytest.mark.filterwarnings("ignore::bifkit.BifkitWarning")
def test_any_statement_ends_in_a_model_or_an_error(read, head, text):
    try:
        model = read(f"par a=1\nx'=-x\nf(s)=2*s\n{head}{text}")
    except bk.BifkitError as error:
        assert "m.ode" in str(error)
    else:
        lagged = np.ones((model._field.delay_count, len(model.states)))
        assert len(rates(model, lagged)) == len(model.states)
