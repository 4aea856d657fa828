"""Angles, maps, outputs, totals and frozen states, as a model holds them."""

import json
import pickle

import jax.numpy as jnp
import numpy as np
import pytest

import bifkit as bk
from bifkit._model.formats.files import model_from_description
from bifkit._model.model import build_model

PENDULUM = {"phi": "v", "v": "I - v/2 - sin(phi)"}


def test_new_settings_survive_files_pickles_and_copies(tmp_path):
    model = bk.Model(
        {"x": "mod(x + a*sin(2*pi*x), 1)", "y": "y/2"},
        {"a": 0.1},
        angles={"x": 1},
        discrete=True,
        outputs={"s": "y + a", "twice": "2*s"},
        name="m",
    )
    text = 'discrete = true\n[equations]\nx = "mod(x + a*sin(2*pi*x), 1)"\ny = "y/2"\n'
    text += '[parameters]\na = 0.1\n[angles]\nx = 1\n[outputs]\ns = "y + a"\ntwice = "2*s"\n'
    (tmp_path / "m.toml").write_text(text)
    assert bk.load_model(tmp_path / "m.toml") == model == pickle.loads(pickle.dumps(model))
    assert model_from_description(json.loads(json.dumps(model._description()))) == model
    assert model.with_parameters(a=0.2).angles == {"x": 1} and model._field.switch_count == 0
    plain = model.replace(angles=None, discrete=None, outputs=None)
    assert (plain.angles, plain.discrete, plain.outputs) == ({}, False, {})
    assert bk.Model(PENDULUM, {"I": 0}, angles=["phi"]).angles == {"phi": 2 * np.pi}


@pytest.mark.parametrize(
    ("equations", "settings", "message"),
    [
        (PENDULUM, {"angles": {"phi": 6.28}}, "v does not repeat when the angle phi grows by 6.28"),
        (PENDULUM, {"angles": {"phi": "pi"}}, "does not repeat"),
        (PENDULUM, {"angles": ["v"]}, "does not repeat"),
        (PENDULUM, {"angles": {"phi": "-2*pi"}}, "must be positive"),
        (PENDULUM, {"angles": ["ph"]}, "did you mean 'phi'"),
        (PENDULUM, {"angles": ["phi"], "log": ["phi"]}, "cannot be logarithmic"),
        ({"x": "1.5*x"}, {"angles": {"x": 1}, "discrete": True}, "does not repeat"),
        ({"x": "x*sin(t)"}, {"discrete": True}, "add a state that counts"),
        ({"x": "x(t - 1)"}, {"discrete": True}, "add a state that holds"),
        ({"x": "x"}, {"discrete": "yes"}, "true or false"),
        ({"x": "x"}, {"outputs": {"x": "2*x"}}, "already in use"),
        ({"x": "x"}, {"outputs": {"y": "2*z"}}, "in the output y: unknown name 'z'"),
        ({"x": "x"}, {"outputs": {"y": "x(t - 1)"}}, "delayed state"),
    ],
)
def test_mistakes_name_their_cause(equations, settings, message):
    with pytest.raises(bk.BifkitError, match=message):
        bk.Model(equations, {"I": 0.5}, **settings)


def burster(u, p):
    return jnp.stack([u[1] - u[0] * u[2], p.a * u[0], -u[2]])


def test_frozen_states_become_parameters():
    text = bk.Model({"x": "y - x*z(t - 1)", "y": "a*x", "z": "-z"}, {"a": 2}, start=[1, 2, 3])
    function = bk.Model.from_function(burster, list("xyz"), {"a": 2}, start=[1, 2, 3])
    for fast in (text.freeze("z"), pickle.loads(pickle.dumps(function.freeze("z")))):
        assert (fast.states, dict(fast.parameters)) == (("x", "y"), {"a": 2, "z": 3})
        assert fast._field.evaluate([5.0, 1.0], None, 0.0, fast._values).tolist() == [-14, 10]
    with pytest.raises(bk.BifkitError, match="from the start"):
        text.replace(start=None).freeze("z")


def test_a_total_and_the_start_move_each_other():
    recipe = {"equations": {"a": "b - a", "b": "a - b"}, "parameters": {"T": 4}, "start": [3, 1]}
    model = build_model(recipe | {"totals": {"T": {"a": 1, "b": 1}}})
    assert dict(model.with_parameters(T=2).start) == pytest.approx({"a": 1.5, "b": 0.5})
    assert model.replace(start=[5, 5]).parameters["T"] == 10
