"""Imports point one way, and only the intended names are public."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

import jaxbcd as jb

PACKAGE = Path(jb.__file__).parent
# The table in CONTRIBUTING.md is the one statement of the layers: a row for each, from the ground.
ROWS = re.findall(
    r"^\| \d+ \| ([^|]+) \|", (PACKAGE.parent / "CONTRIBUTING.md").read_text("utf-8"), re.MULTILINE
)
LAYER_OF = {name: depth for depth, row in enumerate(ROWS) for name in re.findall(r"`(\w+)`", row)}


def test_the_package_is_a_folder_for_each_layer():
    folders = {path.parent.name for path in PACKAGE.glob("*/*.py")}
    assert folders == set(LAYER_OF)
    assert {path.stem for path in PACKAGE.glob("*.py")} == {"__init__", "__main__"}


def imports_by_module():
    files = {
        ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts): path
        for path in PACKAGE.rglob("*.py")
    }

    def located(name):
        return next((found for found in (name, name + ".__init__") if found in files), None)

    return {
        module: {
            located(f"{node.module}.{alias.name}") or located(node.module)
            for node in ast.walk(ast.parse(path.read_text("utf-8")))
            if isinstance(node, ast.ImportFrom) and node.module.startswith("jaxbcd")
            for alias in node.names
        }
        for module, path in files.items()
    }


def test_no_module_imports_from_a_higher_layer_or_in_a_cycle():
    imports = imports_by_module()
    graphlib.TopologicalSorter(imports).prepare()
    upward = [
        (module, imported)
        for module, targets in imports.items()
        for imported in targets
        if (folder := module.split(".")[1]) in LAYER_OF
        and (other := imported.split(".")[1]) != folder
        and LAYER_OF[other] >= LAYER_OF[folder]
    ]
    assert upward == []


@pytest.mark.parametrize("module", [jb, jb.plot, jb.signals, jb.theory], ids=lambda m: m.__name__)
def test_only_listed_names_are_public(module):
    names = {name for name in [*dir(module), *vars(module)] if not name.startswith("_")}
    assert names == set(module.__all__) and all(hasattr(module, name) for name in names)


def test_no_private_jax_api_is_used():
    sources = {path: path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}
    assert [path for path, text in sources.items() if re.search(r"\bjax\._", text)] == []
