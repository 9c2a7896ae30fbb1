"""Imports point one way, and only the intended names are public."""

import ast
import graphlib
import re
from pathlib import Path

import pytest

import jaxbcd as jb

PACKAGE = Path(jb.__file__).parent
LAYERS = [
    "_arrays _atomic _compiling _linear _pytree _status _fractions _filters",
    "_timing _data _order _modes _transfer_function _model",
    "_objective _constraints _cost _prediction",
    "_solvers _start _assessment _implicit _unknown_past _training",
    "_notices _report _result _task _outcome _estimator _planning _fit",
    "_colour _mode_counting _ranking _selection _gradient_check _realisation signals theory",
    "_monte_carlo _validation",
    "plot _reading _storage _exchange",
    "__init__ _cli __main__",
]
LAYER_OF = {name: depth for depth, names in enumerate(LAYERS) for name in names.split()}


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
        if LAYER_OF[imported.split(".")[1]] > LAYER_OF[module.split(".")[1]]
    ]
    assert upward == []


@pytest.mark.parametrize("module", [jb, jb.plot, jb.signals, jb.theory], ids=lambda m: m.__name__)
def test_only_listed_names_are_public(module):
    assert {name for name in vars(module) if not name.startswith("_")} == set(module.__all__)


def test_no_private_jax_api_is_used():
    sources = {path: path.read_text("utf-8") for path in PACKAGE.rglob("*.py")}
    assert [path for path, text in sources.items() if re.search(r"\bjax\._", text)] == []
