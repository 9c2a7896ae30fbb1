"""The examples of differentiation. Each asserts its own outcome."""

import runpy
from pathlib import Path

import pytest


@pytest.mark.parametrize("name", ["input_design", "hammerstein", "influence"])
def test_example(name, tmp_path):
    pytest.importorskip("matplotlib").use("Agg")
    main = runpy.run_path(str(Path(__file__).parents[1] / "examples" / f"{name}.py"))["main"]
    main(["--output", str(tmp_path), "--seed", "1"])
    assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
