"""Kernels on disk serve a later process, and damage to them costs only time."""

import os
import subprocess
import sys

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
    assert run() == run() == [b"2.0", b"True"]
