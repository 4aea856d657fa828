"""A JAX function gives the same numbers as machine code as it does under XLA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jaxtyping import Float

import bifkit as bk
from bifkit._dynamics.derivatives import linearise, real_forms
from bifkit._dynamics.state_space import make_space, working_rate
from bifkit._engine.linear import solve, with_jacobian
from bifkit._native import machine
from bifkit._native.arrays import Array, call
from bifkit._native.kernel import native
from bifkit._native.routine import Definition, routine
from bifkit._native.scalars import Whole

MATRIX = np.random.default_rng(0).normal(size=(4, 4))
LARGE = np.random.default_rng(2).normal(size=(14, 14))
SPELLED_OUT = {
    "products": lambda x: MATRIX @ x + jnp.outer(x, x) @ x + jnp.einsum("ij,j,i->j", MATRIX, x, x),
    "shifts": lambda x: jnp.roll(x, 1) * x[::-1] + jnp.diff(jnp.pad(x, 1, constant_values=2), 2),
    "indices": lambda x: x[np.array([3, 0, 0, 2])] * jnp.tile(x[:2], 2) * jnp.repeat(x[1:3], 2),
    "updates": lambda x: x.at[1].set(x[0] ** 3).at[np.array([0, 0, 2, 9])].add(x).at[2:].mul(x[0]),
    "reductions": lambda x: jnp.cumsum(x) * x.max() + x.prod() + jnp.linalg.norm(x) * x.mean(),
    "choices": lambda x: jnp.where(x > 0, x**2, -x) + jnp.clip(x, -0.3, 0.4) + x[jnp.argmin(x)],
    "neural": lambda x: jax.nn.sigmoid(x) + jax.nn.softplus(x) + jax.nn.relu(x) + jax.nn.softmax(x),
    "circular": lambda x: jnp.arctan2(x, x[0]) + jnp.mod(x, 0.3) + jnp.tan(x) + jnp.arcsin(x / 9),
    "table": lambda x: jnp.interp(x, np.linspace(-3, 3, 40), np.arange(40.0) ** 2),
    "mass matrix": lambda x: jnp.linalg.solve(MATRIX + jnp.diag(x), jnp.sin(x)),
    "sort": lambda x: jnp.sort(x) * x + jnp.median(x[:3]) + jnp.argsort(-x),
    "fft": lambda x: jnp.fft.ifft(jnp.fft.fft(x) * jnp.fft.fft(x**2)).real,
    "real fft": lambda x: jnp.fft.irfft2(1j * jnp.fft.rfft2(jnp.outer(x, x[:3])), (4, 3))[:, 1],
    "float32 data": lambda x: jnp.tanh(MATRIX.astype(np.float32) @ x) + x * np.float32(0.1),
    "branches": lambda x: lax.cond(x[0] > 0, jnp.cosh, jnp.tanh, x),
    "scan": lambda x: lax.scan(lambda c, e: (c * e + 1, c + e), x[0], x)[1],
    "loop": lambda x: lax.while_loop(lambda y: y @ y < 99, lambda y: 2 * y + 1, x),
    "complex": lambda x: ((x + 1j * x[::-1]) * (2 - 1j * x)).conj().imag,
    "quotients": lambda x: abs(jnp.exp(1j * x) / (x + 2j) + (x - 1j) ** -2),
    "running": lambda x: jnp.cumprod(x) + lax.cummax(x) * lax.cummin(x, reverse=True),
    "convolution": lambda x: jnp.convolve(x**2, x[:3], "same") + jnp.correlate(x, MATRIX[0]),
    "float32": lambda x: (x.astype(np.float32) * np.float32(0.3)).astype(float) * x,
    "symmetric": lambda x: jnp.linalg.eigvalsh(MATRIX + jnp.diag(x)),
    "modes": lambda x: jnp.linalg.eigh(MATRIX + jnp.diag(x))[1][0] ** 2,
    "eigenvalues": lambda x: jnp.sort(abs(jnp.linalg.eigvals(MATRIX + jnp.diag(x)) + 1j)),
    "least squares": lambda x: (
        jnp.linalg.pinv(MATRIX[:3] + x) @ x[1:] * jnp.linalg.norm(MATRIX * x, 2)
    ),
    "cholesky": lambda x: jnp.linalg.cholesky(MATRIX @ MATRIX.T + jnp.diag(x**2)) @ x,
    "large system": lambda x: jnp.linalg.solve(LARGE + x[0] * np.eye(14), jnp.resize(x, 14))[:4],
    "systems": lambda x: jnp.linalg.det(MATRIX * x + x[:, None, None] * np.eye(4)),
}
CALLED_BACK = {
    "long fft": lambda x: jnp.fft.fft(jnp.tile(x, 40) ** 2).real[:4],
    "qr": lambda x: jnp.linalg.qr(MATRIX + jnp.diag(x))[1][0] ** 2,
    "float16": lambda x: x.astype(np.float16).astype(float) * x,
}


def compiled(function, inputs, outputs):
    owner = bk.Model.from_function(lambda u, p: -u, ["x"])._field
    return routine(owner, function, Definition(function, inputs, outputs))


@pytest.mark.parametrize("name", SPELLED_OUT | CALLED_BACK)
def test_values_and_derivatives_are_those_of_jax(name):
    def function(x):
        return with_jacobian((SPELLED_OUT | CALLED_BACK)[name], x)

    found, x = (
        compiled(function, [(4,)], [(4,), (4, 4)]),
        np.random.default_rng(1).normal(size=(9, 4)),
    )
    assert found.is_native == (name in SPELLED_OUT)
    for ours, theirs in zip(found.over(9, x), jax.jit(jax.vmap(function))(x), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize("name", ["symmetric", "eigenvalues", "least squares", "cholesky"])
def test_lapack_is_not_given_nan(name, capfd):
    found = compiled(SPELLED_OUT[name], [(4,)], [(4,)]).over(2, [[np.nan] * 4, [1.0] * 4])[0]
    assert np.isnan(found[0]).all() and np.isfinite(found[1]).all()
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("size", [1, 3, 7, 45])
def test_the_solve_pivots(size):
    random = np.random.default_rng(size)
    matrices = [
        random.permutation(np.eye(size) + np.triu(random.normal(size=(size, size)), 1) / size)
        for _ in range(20)
    ]
    exact = random.normal(size=(20, size))
    found = compiled(lambda a, b: solve(a, b), [(size, size), (size,)], [(size,)])
    assert found.is_native
    right = np.einsum("rab,rb->ra", matrices, exact)
    np.testing.assert_allclose(found.over(20, matrices, right)[0], exact, atol=1e-12)


_UNARY = "exp(-({})^2)", "sin({})", "cos({})", "tanh({})", "log(1 + ({})^2)", "abs({})", "-({})"
_UNARY += "sqrt(1 + ({})^2)", "(2 + sin({}))^a", "1/(1 + exp(40*({})))", "cosh(tanh({}))"
_UNARY += "({0})/(exp({0}) - 1)", "(1 + ({})^2)^-3", "heav({})", "erf({})", "besselj(1, {})"
_BINARY = "({}) + ({})", "({}) - ({})", "({})*({})", "({})/(2 + cos({}))", "max({}, {})"
_BINARY += "min({}, {})", "(2 + sin({}))^tanh({})", "atan2({}, 2 + sin({}))"


def formula(random, depth):
    if not depth:
        return random.choice(["x", "y", "a*x", "y - b", "x*y"])
    count = random.integers(1, 3)
    parts = [formula(random, depth - 1) for _ in range(count)]
    return random.choice((_UNARY, _BINARY)[count - 1]).format(*parts)


@pytest.mark.parametrize("seed", range(4))
def test_random_formulas_agree_up_to_third_derivatives(seed):
    random = np.random.default_rng(seed)
    equations = {"x": f"x*({formula(random, 2 + seed % 2)})", "y": formula(random, 2 + seed % 2)}
    model = bk.Model(equations, {"a": 0.7, "b": 0.3}, log=["x"] * (seed % 2))
    space = make_space(model, bk.Options(), np.array([[1e-3, 1e-3], [9.0, 9.0]]), {"a": (0, 2)})
    v, a, b, c = random.uniform(0.1, 1.5, (4, 5, 1, 2))

    def rate(y):
        return working_rate(space.field, space.log * 1.0, y[0], y[1:], 0.0, space.values)

    def by_jax(v, a, b, c):
        def second(y):
            return jax.jvp(lambda z: jax.jvp(rate, (z,), (a,))[1], (y,), (b,))[1]

        return rate(v), jax.jacfwd(rate)(v).swapaxes(0, 1), *jax.jvp(second, (v,), (c,))

    ours = *linearise(space, v, space.values)[:2], *real_forms(space, v, space.values, [(a, b, c)])
    for found, own in zip(ours, jax.jit(jax.vmap(by_jax))(v, a, b, c), strict=True):
        scale = 1 + np.abs(own).max()
        np.testing.assert_allclose(found.reshape(own.shape), own, rtol=1e-9, atol=1e-11 * scale)


def prey(uptake):
    equations = {"x": f"x*(1 - x/K) - y*{uptake}", "y": f"y*({uptake} - m)"}
    return bk.Model(equations, {"K": 1, "m": 0.5}, domain={"x": (0, 9), "y": (0, 9)})


def test_an_edited_model_needs_neither_xla_nor_a_new_loop(monkeypatch):
    bk.diagram(prey("x/(1 + x)"), {"K": (0.2, 4)})
    compile_text, loops = machine.compiled, []

    def counted(text, effort):
        loops.append(text.count("\n") * (effort is not machine.Effort.STRAIGHT))
        return compile_text(text, effort)

    monkeypatch.setattr(jax.stages.Lowered, "compile", lambda *_: pytest.fail("XLA compiled"))
    monkeypatch.setattr(machine, "compiled", counted)
    monkeypatch.setattr("bifkit._store.is_allowed", lambda: False)
    found = bk.special_points(bk.diagram(prey("(1 - exp(-x))"), {"K": (0.2, 4)}))
    # The prey's isocline x(1 - x/K)/(1 - exp(-x)) has its top at x = log 2.
    x = np.log(2)
    np.testing.assert_allclose(np.sort(found["K"]), [x, x * (2 - x) / (1 - x)], rtol=1e-9)
    assert loops and not any(loops)


def test_a_model_that_only_xla_can_run_gets_its_diagram():
    def field(u, p):
        square = jnp.fft.fft(jnp.pad(u**2, (0, 254)))[0].real
        return jnp.array([p.m * u[0] - u[1], u[0] + p.m * u[1]]) - square * u

    model = bk.Model.from_function(
        field, ["x", "y"], {"m": 0.1}, domain=dict.fromkeys("xy", (-2, 2))
    )
    hopf = bk.point(bk.continuation(model, {"m": (-0.5, 0.5)}, [0, 0]), "HB1")
    cycles = bk.continuation(model, {"m": (-0.5, 0.5)}, hopf, marks={"m": [0.25]})
    np.testing.assert_allclose(np.hypot(*bk.point(cycles, "UZ1").orbit.values.T), 0.5, 1e-7)


def test_an_error_in_a_function_that_is_called_back_comes_through():
    def fails(x):
        raise ZeroDivisionError("in the model")

    found = compiled(lambda x: jax.pure_callback(fails, x, x), [(2,)], [(2,)])
    with pytest.raises(Exception, match="in the model"):
        found.over(3, np.ones((3, 2)))


@native()
def _in_lanes(address: Whole, x: Float[Array, "4 4"], y: Float[Array, "4 4"]) -> None:
    call(address, x, y)


@pytest.mark.parametrize("name", [*SPELLED_OUT, *CALLED_BACK])
def test_each_lane_gets_its_own_result(name):
    function, x = (SPELLED_OUT | CALLED_BACK)[name], np.random.default_rng(3).normal(size=(4, 4))
    owner = bk.Model.from_function(lambda u, p: -u, ["x"])._field
    found = routine(owner, function, Definition(function, [(4,)], [(4,)], lanes=4))
    _in_lanes(found.address, x, y := np.empty((4, 4)))
    assert found.is_native == (name in SPELLED_OUT)
    np.testing.assert_allclose(y.T, [function(jnp.array(each)) for each in x.T], 1e-11, 1e-13)


def test_a_derivative_that_jax_lacks_is_named():
    def field(u, p):
        square = jnp.linalg.eigvals(jnp.array([[u @ u, 1.0], [0.0, -5.0]])).real.max()
        return jnp.array([p.m * u[0] - u[1], u[0] + p.m * u[1]]) - square * u

    model = bk.Model.from_function(
        field, ["x", "y"], {"m": 0.1}, domain=dict.fromkeys("xy", (-2, 2))
    )
    with pytest.raises(bk.BifkitError, match=r"JAX lacks one: .*eigenvectors"):
        bk.continuation(model, {"m": (-0.5, 0.5)}, [0, 0])
