"""XPPAUT files. Expected values are those of XPPAUT 6.11b, where it can run the file."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bifkit as bk


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("xppaut") / "m.ode"

    def load(text, table=None, **keywords):
        path.write_text(text, encoding="utf-8")
        if table:
            path.with_name("w.tab").write_text("\n".join(table.split()))
        return bk.load_model(path, **keywords)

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


@pytest.mark.parametrize(
    ("lines", "rate", "warning"),
    [
        ("par g=0.02*(4^0.5)", 0.02, "read as 0.02, .* would be 0.04"),
        ("par g=1e-0.5", 1, "read as 1, .* would be 0.316"),
        ("number g=1-.25", 1, "read as 1, .* would be 0.75"),
        ("par h=3, g=h", 0, "read as 0, .* would be 3"),
        ("g=x\ninit x=2mV", 2, "x=2mV in line 3 is read as 2"),
        ("par g=2 (mS)", 2, "no name"),
        ("g=x\npar x(0)=5", 0, "write it in an init line"),
        ("wiener g", 0, r"noise \(wiener g\) is set to zero"),
        ("weiner n[1..2]\ng=1+n2", 1, "noise"),
        ("g=1\nthe rate is g=2", 1, "line 3, .* is skipped"),
        ("g=1\nparameters2", 1, "skipped"),
        ("g=1\nwith more gain", 1, "skipped"),
        ("g=1\n+ 2*x", 1, "skipped"),
        ("g=1\ndefault values\ng=2", 1, "takes line 3, .* for done"),
        ("g=1\noptions m.opt", 1, "not read"),
        ("par 5HT=2,2b=3\ng=5ht*2B+2e1", 26, "is called _"),
        ("g=x\nx(0) = -2", -2, "XPPAUT starts from 0"),
        ("g=1\naux y=2x", 1, "aux y is no output"),
        ("g=1\naux y=delay(x,1)", 1, "aux y is no output: .* delayed"),
        ("g=x+1\n@ fold=x", 1, "fold=x is passed over: .* does not repeat"),
    ],
)
def test_what_the_author_may_not_have_meant_warns(read, lines, rate, warning):
    with pytest.warns(bk.BifkitWarning, match=warning):
        assert rates(read(f"x'=g\n{lines}\n")) == [rate]


def test_three_dots_and_two_backslashes(read):
    assert rates(read("x[1...3]'=[j] \\\\\n+1")) == [2, 3, 4]


def test_the_old_layout(read):
    model = read(
        "3\nvar x=1,y=2\nfixed s\naux e\np a=3\nu f 2 arg1*arg2\no s\no -y\no f(a,y)\no x\nd"
    )
    assert model.start == {"x": 1, "y": 2} and rates(model) == [6, -2]
    assert model.outputs == {"e": "x"}


def test_aux_quantities_are_outputs(read):
    model = read("par a=2\nx'=i\ni=a*x\naux I=i\naux i=i\naux a=A\naux P.E.=2^x^2\naux exp=exp(0)")
    values = model._outputs.numpy([3], None, 0, model._values).tolist()
    assert dict(zip(model.outputs, values, strict=True)) == {
        "I": 6, "i": 6, "a_": 2, "P_E_": 64, "exp_": 1
    }  # fmt: skip


def test_a_named_set(read, tmp_path):
    text = "par a=1,b=2\nx'=a*b+x\nset fast one {A=5, x=1 \\\n total=9}\nset slow {a=0}\n@ total=3"
    model = read(text, set="Fast one")
    assert rates(model) == [11] and model.metadata["options"] == {"total": "9"}
    assert rates(read(text)) == [2]
    with pytest.raises(bk.BifkitError, match="unknown set 'slo'; did you mean 'slow'"):
        read(text, set="slo")
    (tmp_path / "m.toml").write_text('[equations]\nx = "1"')
    with pytest.raises(bk.BifkitError, match="only an XPPAUT file"):
        bk.load_model(tmp_path / "m.toml", set="slow")


@pytest.mark.parametrize(
    "text", ["x(t+1)=2*x", "x[1..1](T + 1) = 2*x1", "x'=2*x\n@ METHOD = D", "x'=2*x\n@ meth=0"]
)
def test_maps(read, text):
    model = read(text)
    assert model.discrete and model._written.evaluate([3], None, 0, model._values) == [6]


def test_folded_states_are_angles(read):
    text = "x'=sin(y)\ny'=cos(x)\n@ fold=X,fold=y"
    for period in "", ",tor_per=6.2832":
        assert read(text + period).angles == {"x": 2 * np.pi, "y": 2 * np.pi}
    assert read("x'=sin(2*pi*x)\n@ tor_per=1,fold=x").angles == {"x": 1}


@pytest.mark.parametrize(
    ("line", "table", "values"),
    [
        ("w % 5 0 4 a*t^3", None, [-2, -0.5, 4.5, 17.5, 101]),
        ("w w.tab", "5 0 4 0 1 8 27 64", [-2, -0.5, 4.5, 17.5, 101]),
        ("w w.tab", "i5 0 4 0 1 8 27 64", [-2, 0, 1, 8, 101]),
        ("w w.tab", "s5 0 4 0 1 8 27 64", [-2, -0.5, 3.375, 15.625, 101]),
    ],
)
def test_tables(read, line, table, values):
    model = read(f"par a=1\ntable {line}\nx'=W(x)", table)
    points = np.array([[-2], [-0.5], [1.5], [2.5], [5]])
    assert model._field.evaluate(points, None, 0, model._values)[:, 0] == pytest.approx(values)


NETWORK = """par a=1
table w % 6 0 5 a*(t+1)
table at % 6 0 5 mod(t*t,3)-(t==5)*2
f(p,q)=p-2*q
u[0..2]'=k([j])
init u0=1,u1=10,u2=100
special k="""
SUMS = {
    "conv(even,3,1,w,u0)": [42, 321, 240],
    "conv(0,3,1,w,u0)": [32, 321, 210],
    "conv(periodic,3,1,w,u0)": [132, 321, 213],
    "mmult(3,2,w,u0)": [321, 654, 0],
    "sparse(3,2,w,at,u0)": [21, 34, 50],
    "fconv(0,3,1,w,u0,u0,f)": [22, 201, -390],
    "fmmult(2,3,w,u0,u0,f)": [15, -97, -2135],
    "fsparse(3,2,w,at,u0,u0,f)": [15, -106, -950],
}


@pytest.mark.parametrize("special", SUMS)
def test_network_sums_follow_the_parameters_of_their_weights(read, special):
    model = read(NETWORK + special)
    assert rates(model) == SUMS[special]
    assert rates(model.with_parameters(a=2)) == [2 * each for each in SUMS[special]]


def test_delayed_network_sums(read):
    model = read(NETWORK + "delmmult(2,1,w,w,u0)")
    assert model._field.delay_values(model._values).tolist() == [1, 2]
    assert rates(model, [[3, 0, 0], [0, 5, 0]]) == [13, 0, 0]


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
        ("markov z 2\n{0} {1}\n{1} {0}", "markov"),
        ("y=2*RAN(1)", "random number"),
        ("y'=normal(0,1)", "random number"),
        ("u(t)=int{exp(-t)#x}", "Volterra"),
        ("u'=int[.5]{1#x}", "Volterra"),
        ("volt u=x", "Volterra"),
        ("table w % 11 -5 5 ran(1)", "random number"),
        ("table w % 11 -5 5 t*x", "something that varies"),
        ("table w % 1 -5 5 t", "two points"),
        ("table w ../w.tab", "outside the model's own folder"),
        ("table w absent.tab", "not in the model's folder"),
        ("table w m.ode", "line 1 of m.ode must start with a plain number"),
        ("y(t+1)=t", "a map cannot depend on the time"),
        ("par b=inf", "finite"),
        ("special k=gill(0,x)", "special with gill"),
        ("special k=conv(even,5,w,x)", "expected conv"),
        ("0= x+y", "algebraic"),
        ("solve y=1", "algebraic"),
        ("export {x} {y}", "export"),
        ("#include more.inc", "#include"),
        ("y'=shift(x,x)", "not a constant"),
        ("y'=delay(x,x)", "state-dependent"),
        ("y'=delay(x,-1)", "negative delays"),
        ("par b=0,5", "write 0.5"),
        ("par A=2", "duplicate name 'A': line 1"),
        ("par T=300", "reserves"),
        ("y'=2x", r"write 2\*x"),
        ("y'=a(x+1)", r"write a\*\(...\)"),
        ("y'=xx", "did you mean 'x'"),
        ("init z=1", "unknown state 'z'"),
        ("f=f+1", "circular"),
        ("!b=2*x", "depends on x"),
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


_NETWORK = "table w % 3 0 2 a*t\nspecial k=conv(0,1,1,w,x)\n"
_PIECES = [*"xaj012.,+-*/^()<&|=' ", "if(", ")then(", ")else(", "not", "sum(", ")of(", "i'", "pi"]
_PIECES += ["shift(", "delay(", "mod(", "f(", "[j]", "x,", "t", "flr("]
_PIECES += ["w(", "k(", "%", "{", "5x"]
_HEADS = [
    "table u % 3 0 1 ",
    "special s=mmult(",
    "wiener ",
    "y(t+1)=",
    "@ fold=",
    "y'=",
    "y[1..2]'=",
    "x(0)=",
    "!b=",
    "g(t)=",
    "par ",
    "init ",
    "@ ",
    "aux ",
    "",
]


@settings(derandomize=True, deadline=None, database=None, max_examples=500)
@given(st.sampled_from(_HEADS), st.lists(st.sampled_from(_PIECES), max_size=8).map("".join))
@pytest.mark.filterwarnings("ignore::bifkit.BifkitWarning")
def test_any_statement_ends_in_a_model_or_an_error(read, head, text):
    try:
        model = read(f"par a=1\nx'=-x\nf(s)=2*s\n{_NETWORK}{head}{text}")
    except bk.BifkitError as error:
        assert "m.ode" in str(error)
    else:
        lagged = np.ones((model._field.delay_count, len(model.states)))
        assert len(rates(model, lagged)) == len(model.states)
