"""Another process compiles what will be needed. If it fails, only time is lost."""

import sys

import numpy as np
import pytest
from jaxtyping import Float

from bifkit._native import ahead, entry, machine
from bifkit._native.arrays import Array
from bifkit._native.kernel import native


@pytest.fixture
def doubled(monkeypatch):
    """A new kernel, which has been expected. Returns it, and the texts compiled in this process."""
    monkeypatch.setattr("bifkit._store.is_allowed", lambda: False)
    monkeypatch.setattr(ahead, "cores", lambda: 2)
    entry._shared()  # compiled once, for the first kernel of a process
    here, compiled = [], machine.compiled
    monkeypatch.setattr(machine, "compiled", lambda *a: here.append(a) or compiled(*a))

    def made():
        @native("n")
        def double(x: Float[Array, " n"]) -> None:
            x[:] = 2 * x

        before = set(ahead._begun)
        double.expect({"n": 3})
        for name in set(ahead._begun) - before:
            ahead._begun[name][0].result(timeout=120)
        double(x := np.arange(3.0))
        return x.tolist(), len(here)

    return made


def test_an_expected_kernel_is_not_compiled_here(doubled):
    assert doubled() == ([0, 2, 4], 0)


@pytest.mark.parametrize("name", ["python-that-is-missing", "host-application"])
def test_without_a_python_to_start_it_is(doubled, monkeypatch, tmp_path, name):
    monkeypatch.setattr(sys, "executable", str(tmp_path / name))
    assert doubled() == ([0, 2, 4], 1)


def test_a_greeting_at_start_up_does_no_harm(doubled, monkeypatch, tmp_path):
    (tmp_path / "sitecustomize.py").write_text("print('hello', end='', flush=True)")
    monkeypatch.syspath_prepend(tmp_path)
    assert doubled() == ([0, 2, 4], 0)


def test_a_process_that_dies_costs_only_time(doubled, monkeypatch, tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import os; os._exit(1)")
    monkeypatch.syspath_prepend(tmp_path)
    assert doubled() == ([0, 2, 4], 1)
