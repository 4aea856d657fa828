"""Kernels on disk serve a later process, and damage to them costs only time."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest

import bifkit as bk
from bifkit import _runtime, _sources, _store
from bifkit._kernel import Kernel

PROGRAM = """
import jax, bifkit as bk
traced = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *a, **k: traced.append(event))
result = bk.equilibria(bk.Model({"x": "2 - x^3"}, {}, domain={"x": (0, 2)}))
print(round(float(result.states[0, 0]) ** 3, 12), any("compile" in event for event in traced))
"""


def test_a_later_process_traces_nothing_and_survives_damaged_files(tmp_path):
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    environment |= {"XDG_CACHE_HOME": str(tmp_path), "LOCALAPPDATA": str(tmp_path)}

    def run():
        return subprocess.check_output([sys.executable, "-c", PROGRAM], env=environment).split()

    assert run() == [b"2.0", b"True"]
    assert run() == [b"2.0", b"False"]
    for file in tmp_path.glob("bifkit/*.kernel"):
        file.write_bytes(file.read_bytes()[:-100])
    assert run() == [b"2.0", b"True"]
    assert run() == [b"2.0", b"False"]


def test_an_upgrade_under_a_running_process_stores_nothing_by_name(tmp_path):
    """Its modules may be of either version, so neither version's name fits its kernels."""
    shutil.copytree(Path(bk.__file__).parent, tmp_path / "bifkit")
    program = """
import numpy as np, bifkit as bk
from bifkit import _runtime, _sources
field = bk.Model({"x": "-x"})._field
def run(name):
    _runtime.kernel(field, name, lambda: lambda x: x + 1, store=True)(np.ones(1))
    print(len(list(Path("cache").rglob("*.alias"))))
run("before")
with open("bifkit/_engine/lanes.py", "a") as file:
    file.write("# upgraded")
run("after")
print(_sources.BUILD)
"""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    environment |= dict.fromkeys(("XDG_CACHE_HOME", "LOCALAPPDATA"), str(tmp_path / "cache"))
    command = [sys.executable, "-c", "from pathlib import Path" + program]
    first, second = (
        subprocess.check_output(command, env=environment, cwd=tmp_path, text=True).split()
        for _ in range(2)
    )
    assert first == ["1", "1", _sources.BUILD]
    assert second[:2] == ["2", "2"] and second[2] != first[2]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    for name in ("XDG_CACHE_HOME", "LOCALAPPDATA"):
        monkeypatch.setenv(name, str(tmp_path))
    monkeypatch.setattr(_store, "is_wanted", lambda: True)
    return tmp_path / "bifkit"


@pytest.fixture
def compilations():
    events = []

    def listen(event, duration, **details):
        events.extend([event] if "backend_compile" in event else [])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


def test_the_users_own_kernels_are_not_kept(folder):
    assert jax.config.jax_compilation_cache_dir == os.environ.get("JAX_COMPILATION_CACHE_DIR")
    jax.jit(lambda x: 17.25 * x)(1.0)
    assert not folder.exists()


def test_a_kernel_without_a_key_is_found_by_its_program(folder, compilations):
    one, two = np.ones(2), np.full(2, 2.0)
    assert Kernel(lambda: lambda a, b: 3 * a)(one, two)[0] == 3
    compilations.clear()
    assert Kernel(lambda: lambda a, b: 3 * a)(two, one)[0] == 6
    assert not compilations
    assert Kernel(lambda: lambda a, b: 3 * b)(one, two)[0] == 6
    assert Kernel(lambda: lambda a, b: 4 * a)(one, two)[0] == 4
    assert Kernel(lambda: lambda a, b: {"named": 3 * a})(one, two)["named"][0] == 3


def test_calls_into_python_and_lapack_are_not_taken_on_trust(folder):
    def calling(function):
        return lambda x: jax.pure_callback(function, jax.ShapeDtypeStruct((), float), x)

    assert Kernel(lambda: calling(np.sin), "sin")(np.zeros(())) == 0
    assert Kernel(lambda: calling(np.cos), "cos")(np.zeros(())) == 1
    assert not folder.exists()
    assert Kernel(lambda: jax.numpy.linalg.inv, "inv")(2 * np.eye(4))[0, 0] == 0.5
    assert [file.suffix for file in folder.iterdir()] == [".kernel"]


def test_a_kernel_built_for_a_gpu_is_not_taken_for_that_of_a_cpu(folder, monkeypatch):
    def build():
        cpu = _runtime.on_cpu()
        return lambda x: x + cpu

    def run(owner):
        return _runtime.kernel(owner, "which", build, store=True)(np.zeros(()))

    first, later = (SimpleNamespace(key="model", kernels={}) for _ in range(2))
    monkeypatch.setattr(_runtime, "on_cpu", lambda: True)
    assert run(first) == 1
    monkeypatch.setattr(_runtime, "on_cpu", lambda: False)
    assert run(first) == run(later) == 0


def test_the_least_recently_used_files_go_first(folder, monkeypatch):
    monkeypatch.setattr(_store, "MOST_BYTES", 25_000)
    for age, name in enumerate(["new.kernel", "old.kernel", "used.kernel", "jit_f-cache", "mine"]):
        _store.write(name, bytes(10_000))
        os.utime(folder / name, (1e9 - age, 1e9 - age))
    assert _store.read("used.kernel") == bytes(10_000)
    _store.trim()
    assert sorted(os.listdir(folder)) == ["mine", "new.kernel", "used.kernel"]
    monkeypatch.setattr(_store, "MOST_BYTES", 0)
    assert Kernel(lambda: lambda x: x - 5)(np.ones(())) == -4
    assert os.listdir(folder) == ["mine"]


def test_a_stored_kernels_result_can_enter_a_new_kernels_loop(tmp_path):
    program = """
import jax, numpy as np
from bifkit._kernel import Kernel
x = Kernel(lambda: lambda x: x + 1)(np.ones(2))
doubled = Kernel(lambda: lambda x: jax.lax.while_loop(lambda y: y[0] < 9, lambda y: 2 * y, x))
print(np.asarray(doubled(x))[0])
"""
    environment = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    environment |= dict.fromkeys(("XDG_CACHE_HOME", "LOCALAPPDATA"), str(tmp_path))
    for _ in range(2):
        assert (
            float(subprocess.check_output([sys.executable, "-c", program], env=environment)) == 16
        )
