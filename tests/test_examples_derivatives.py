"""The examples of differentiation. Each asserts its own outcome."""

import runpy
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("name", ["input_design", "hammerstein", "influence"])
def test_example(name, tmp_path):
    pytest.importorskip("matplotlib").use("Agg")
    main = runpy.run_path(str(Path(__file__).parents[1] / "examples" / f"{name}.py"))["main"]
    main(["--output", str(tmp_path), "--seed", "1"])
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")


def test_training_through_sharded_fits():
    script = Path(__file__).parents[1] / "examples" / "sharded_training.py"
    done = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert done.returncode == 0 and "On 2 device(s)" in done.stdout, done.stderr[-3000:]
