"""Model files as people save them: encodings, pasted signs, mistakes, and saved results."""

import json

import netCDF4
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bifkit as bk
from bifkit._model.formats.files import model_from_description

TOML = """# Prey and predator, après Rosenzweig
log = ["K"]

[equations]
x = "x*(1 - x/K) - y*uptake(x)"  # the prey's "growth"
y = "y*(uptake(x) - m) - 0.001*y^2"

[definitions]
"uptake(s)" = "s/(1 + s)"

[parameters]
K = 2.5e3
m = -0.4

[domain]
x = [-1, 10]
y = [0, 10]
"""
ODE = """# Prey and predator, après Rosenzweig
par K=2.5e3, m=-0.4
uptake(s)=s/(1 + s)
x'=x*(1 - x/K) - y*uptake(x)
y'=y*(uptake(x) - m) - 0.001*y^2
done
"""
SAMPLES = {".toml": TOML, ".ode": ODE}


def load(folder, content, suffix=".toml"):
    path = folder / f"m{suffix}"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return bk.load_model(path)


def assert_is_the_sample(model):
    assert list(model.parameters.values()) == [2500, -0.4]
    rates = model._field.evaluate([1, 2], None, 0.0, model._values)
    np.testing.assert_allclose(rates, [-1 / 2500, 1.796], rtol=1e-12)


@pytest.mark.parametrize("suffix", SAMPLES)
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding",
    ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman"],
)
def test_encodings_and_line_ends(tmp_path, suffix, ending, encoding):
    content = SAMPLES[suffix].replace("\n", ending).encode(encoding)
    assert_is_the_sample(load(tmp_path, content, suffix))


@pytest.mark.parametrize("suffix", SAMPLES)
@pytest.mark.parametrize(
    ("clean", "pasted", "encoding"),
    [
        ("-", "−", "utf-8"),
        ("-", "–", "cp1252"),
        ("*", "·", "cp1252"),
        ("*", "×", "utf-16"),
        ("^2", "²", "cp1252"),
        (" ", "\u00a0", "cp1252"),
        (" ", "\u202f", "utf-8"),
        (" ", "\t", "utf-8"),
        ("'", "’", "utf-8"),
        ('"', "”", "utf-8"),
        ("K", "κ", "utf-8"),
        ("K", "µ", "cp1252"),
        ("2.5e3", "2.5×10³", "utf-8"),
        ("0.001", "1·10⁻³", "utf-8"),
        ('"uptake(s)"', "uptake(s)", "utf-8"),
        ("# Prey", "\x1b[32m# Prey\x1b[0m", "utf-8"),
    ],
)
def test_pasted_signs(tmp_path, suffix, clean, pasted, encoding):
    content = SAMPLES[suffix].replace(clean, pasted).encode(encoding)
    assert_is_the_sample(load(tmp_path, content, suffix))


@pytest.mark.parametrize("suffix", SAMPLES)
def test_the_format_is_recognised_under_another_suffix(tmp_path, suffix):
    assert_is_the_sample(load(tmp_path, f"```text\n{SAMPLES[suffix]}```", suffix + ".txt"))


def test_a_name_in_an_unknown_code_page_warns(tmp_path):
    with pytest.warns(bk.BifkitWarning, match="Windows-1252"):
        model = load(tmp_path, TOML.replace("è", "e").replace("K", "κ").encode("cp1253"))
    assert_is_the_sample(model)


@pytest.mark.parametrize(
    ("clean", "wrong", "message"),
    [
        ("-0.4", "0,4", "line 13: 0,4 has a decimal comma; write 0.4"),
        ("-0.4", "-0.4\0", "line 13: it is not plain text"),
        ("-0.4", ".4", "line 13: .*write 0.4"),
        ("-0.4", "2/5", "line 13: a value must be a plain number"),
        ("-0.4", "nan", "line 13: the parameter m must be finite"),
        ("-0.4", "1\nm = 2", "line 14: duplicate name 'm'"),
        ("m = ", "x = ", "line 13: duplicate name 'x'"),
        ("0.001*y", "2y", r"line 6: .*write 2\*y"),
        ("0.001", "0,001", "line 6: .*write 0.001"),
        ("y*(uptake", "m(uptake", r"line 6: .*write m\*\(...\)"),
        ("x/K", "x/k", "line 5: .*did you mean 'K'"),
        ("s/(1 + s)", "uptake(s)", "line 9: circular definition"),
        ("[0, 10]", "[10, 0]", "line 17: the domain of y is empty"),
        ("[0, 10]", "(0, 10)", "line 17: a range needs square brackets"),
        ("[0, 10]", "[0, 1,5]", "line 17: .*a decimal number needs a point"),
        ("[0, 10]", '[0, 10]\nperiod = "2*pi"', "line 18: period must stand above"),
        ("[parameters]", "[parameter]", "line 11: .*did you mean 'parameters'"),
        ('["K"]', '["Q"]', "line 2: unknown name in log"),
        ('x = "x', "x' = \"x", "line 5: .*name alone"),
        ("log =", "function =", "line 2: unknown table or setting"),
    ],
)
def test_mistakes_name_file_line_and_cause(tmp_path, clean, wrong, message):
    with pytest.raises(bk.BifkitError, match=rf"m\.toml, {message}"):
        load(tmp_path, TOML.replace(clean, wrong))


@pytest.mark.parametrize(
    ("content", "suffix", "message"),
    [
        (b"", ".toml", "at least one equation"),
        (b"#" * 2_000_001, ".ode", "at most 2,000,000 bytes"),
        (b"\n" * 50_001, ".toml", "at most 50,000 lines"),
        (b"x'=" + b"x+" * 200_000, ".ode", "at most 200,000 characters"),
        (b"log = " + b"[" * 100_000, ".toml", "nested too deeply"),
        (b"a." * 500_000 + b"a = 1", ".toml", "nested more than"),
        (b"period = " + b"1" * 10_000, ".toml", "too many digits"),
        (b"PK\x03\x04" + bytes(range(256)), ".ode", "not plain text"),
        (b"\xff\xfex", ".ode", "damaged UTF-16"),
        (b"\x89HDF\r\n\x1a\n" + bytes(50), ".nc", "damaged"),
    ],
    ids=range(10),
)
def test_files_that_are_no_models(tmp_path, content, suffix, message):
    with pytest.raises(bk.BifkitError, match=message):
        load(tmp_path, content, suffix)


def test_missing_files_and_folders(tmp_path):
    for path in tmp_path, tmp_path / "none.toml":
        with pytest.raises(bk.BifkitError, match="cannot read"):
            bk.load_model(path)


def saved(folder, text):
    with netCDF4.Dataset(folder / "result.nc", "w") as file:
        file.setncattr("model", text)
    return bk.load_model(folder / "result.nc")


def test_a_saved_result_gives_its_model_back(tmp_path):
    forced = bk.example("diaz-marin").with_parameters(eta=2).replace(period=100)
    for model in forced, bk.example("moore2018"), load(tmp_path, ODE, ".ode"):
        assert saved(tmp_path, json.dumps(model._description())) == model


def test_results_without_a_usable_model(tmp_path):
    function = bk.Model.from_function(lambda u, p: -u, ["x"])
    with pytest.raises(bk.BifkitError, match="was a Python function"):
        saved(tmp_path, json.dumps(function._description()))
    with pytest.raises(bk.BifkitError, match="damaged"):
        saved(tmp_path, '{"equations": ')


seeded = settings(derandomize=True, deadline=None, database=None, max_examples=400)
_JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.sampled_from(["x", "t", "K", ""]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from("xyK"), inner),
    max_leaves=4,
)
_DESCRIPTION = bk.example("rosenzweig-macarthur")._description()


@seeded
@given(st.sampled_from([*_DESCRIPTION, "xppaut", "function", "field", "delays"]), _JSON)
def test_any_description_ends_in_a_model_or_an_error(key, value):
    try:
        model = model_from_description(_DESCRIPTION | {key: value})
    except bk.BifkitError as error:
        assert "\n" not in str(error)
    else:
        assert model_from_description(model._description()) == model


_PIECES = [*"\n\r\\\"'#%@!=,.()[]{}-+*/^ 0xtτ²“\0", "[1..3]", "[j]", "%[0..1]\n", "(0)", "par "]
_PIECES += ["delay(x,", "sum(0,2)of(", "shift(x,i')", "if(", ")then(", "mod(", "init ", "1e999"]
_EDITS = st.tuples(st.integers(0, 300), st.integers(0, 4), st.sampled_from(_PIECES))


@seeded
@given(st.sampled_from(list(SAMPLES)), st.lists(_EDITS, min_size=1, max_size=3))
@pytest.mark.filterwarnings("ignore::bifkit.BifkitWarning")
def test_any_damaged_file_ends_in_a_model_or_an_error(tmp_path_factory, suffix, edits):
    text = SAMPLES[suffix]
    for place, length, piece in edits:
        text = text[: place % len(text)] + piece + text[place % len(text) + length :]
    try:
        model = load(tmp_path_factory.getbasetemp(), text, suffix)
    except bk.BifkitError as error:
        assert f"m{suffix}" in str(error)
    else:
        assert model_from_description(model._description()) == model
