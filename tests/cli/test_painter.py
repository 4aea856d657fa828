"""The figure is the same whichever process draws it, and no process is left behind."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

import bifkit as bk

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")

SCRIPT = """
import os, sys, warnings
from bifkit._cli import figure, main
figure.cores, parent, rendered = lambda: {cores}, os.getpid(), figure.Drawing.rendered
def watched(self):
    with open("painters", "a") as log:
        log.write("first " if os.getpid() == parent else "second ")
    {mischief}
    return rendered(self)
figure.Drawing.rendered = watched
sys.argv[1:] = "equilibria {model} -o a".split()
status = main.main()
if {cores} > 1:
    os.wait()
sys.exit(status)
"""


def command(folder, cores=2, mischief="pass", model="brusselator"):
    folder.mkdir(exist_ok=True)
    script = SCRIPT.format(cores=cores, mischief=mischief, model=model)
    environment = os.environ | {"PYTHONPATH": str(Path(bk.__file__).parents[1])}
    return subprocess.run(
        [sys.executable, "-c", script],
        cwd=folder, env=environment, capture_output=True, text=True, timeout=200,
    )  # fmt: skip


@pytest.fixture(scope="module")
def image(tmp_path_factory):
    folder = tmp_path_factory.mktemp("alone")
    assert command(folder, cores=1).returncode == 0
    assert (folder / "painters").read_text() == "first "
    return (folder / "a.png").read_bytes()


@pytest.mark.parametrize(
    ("mischief", "painters", "said"),
    [
        ("pass", "second ", ""),
        ("os.getpid() == parent or os._exit(1)", "second first ", ""),
        ("warnings.warn('no glyph')", "second first ", "bifkit: warning: no glyph\n"),
    ],
)
def test_the_command_draws_what_the_second_process_cannot(
    tmp_path, image, mischief, painters, said
):
    done = command(tmp_path, mischief=mischief)
    assert (done.returncode, done.stderr) == (0, said)
    assert (tmp_path / "painters").read_text() == painters
    assert (tmp_path / "a.png").read_bytes() == image
