"""The words of the command, as far as they need no fit."""

import ast
import re
from pathlib import Path

import numpy as np
import pytest

import jaxbcd as jb
from jaxbcd._cli.advice import in_flags
from jaxbcd._cli.arguments import parser
from jaxbcd._cli.choice import progress_in_words
from jaxbcd._cli.phrases import quoted
from jaxbcd._cli.units import Units
from jaxbcd._models.structure import Structure
from jaxbcd._results.quantities import Quantity
from jaxbcd._results.wording import with_error
from jaxbcd._selection.ranking import Fitting

SPEAKERS = """
    _results/status _results/notices _results/shared_notices _results/rivals _results/spare_terms
    _validation/verdicts _fitting/combinations _fitting/noise _models/modal _objective/lines
    _records/estimate _records/local_polynomial _selection/search _selection/channels
    _selection/selection _files/records/choosing _files/records/frequency_record
    _files/records/time_record _files/records/tidying _files/text/dialects
"""
PYTHON = re.compile(
    r"\w=|[A-Z]\w+\((?!s\))|\b[a-z]+_[a-z]+|\b[A-Za-z]{3,}\.[a-z]{3}|\"\w+\"| option\b"
)
# Refusals of arguments that no flag can give.
OUT_OF_REACH = re.compile(
    r"jit|^candidates is|^method is|belongs to method|^noise is 7|selection\.best|^The 7 option"
    r"|Drop the 7 option"
)


def messages_in(module):
    """Every sentence of a module but its docstrings, with 7 for whatever is filled in."""
    tree = ast.parse((Path(jb.__file__).parent / f"{module}.py").read_text("utf-8"))
    skipped = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    for node in ast.walk(tree):
        if isinstance(node, ast.JoinedStr):
            skipped.update(node.values)
            yield "".join(p.value if isinstance(p, ast.Constant) else "7" for p in node.values)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in skipped:
            yield node.value


@pytest.mark.parametrize("module", SPEAKERS.split())
def test_the_messages_of_the_library_name_flags_that_exist(module):
    fit = parser()._subparsers._group_actions[0].choices["fit"]
    sentences = [text for text in messages_in(module) if text.count(" ") > 3]
    shown = [in_flags(text) for text in sentences if not OUT_OF_REACH.search(text)]
    assert sentences and [text for text in shown if PYTHON.search(text)] == []
    assert set(re.findall(r"--[a-z-]+", " ".join(shown))) <= set(fit._option_string_actions)


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ('Set initial_state="estimate".', "Set --initial-state estimate."),
        ("Use Order(...,\n  integrators=1) here", "Use --integrators 1 here"),
        ("The plant's 'drift=True' needs drift=True.", "The plant's 'drift=True' needs --drift."),
        (
            "delay[1] is at its bound. Widen the range.",
            "The delay of block 1 is at its bound. Widen the range of --delay.",
        ),
    ],
)
def test_arguments_become_flags_and_names_stay(message, expected):
    assert in_flags(message) == expected


@pytest.mark.parametrize(
    ("value", "std", "expected"),
    [
        (2.005819, 0.007722, "2.0058 ± 0.0077"),
        (1234.5, 118, "1230 ± 120"),
        (0.51234, 0.0996, "0.51 ± 0.10"),
        (-0.0001, 0.2, "0.00 ± 0.20"),
        (3.18309e-9, 2.1e-12, "(3.1831 ± 0.0021)e-9"),
        (2.0000000001, 3e-15, "2 ± 3e-15"),
        (4.5, 0, "4.5"),
        (4.5, np.inf, "4.5 ± unknown"),
    ],
)
def test_a_value_is_rounded_to_its_error(value, std, expected):
    assert with_error(value, std) == expected


@pytest.mark.parametrize(
    ("orders", "inputs", "words"),
    [
        ([(2, 0, 0, (0, 5e-5))], [0], "2 poles and a delay"),
        ([(1, 1, 1, 4.5)], [0], "1 pole, 1 integrator, 1 zero and a known delay"),
        ([(2, 1)] * 3, [0] * 3, "3 modes"),
        ([(0, 0, 2), (2, 2), (2, 1)], [0] * 3, "2 modes, 2 integrators and a direct term"),
        ([(2, 0)] * 4, [0, 0, 1, 1], "2 modes without zeros, on each input"),
        ([(2, 0), (1, 0)], [0, 1], "2 poles from 'a'; 1 pole from 'b'"),
        ([(1, 0), (1, 0), (3, 0)], [0] * 3, "2 blocks of 1 pole, plus 1 block of 3 poles"),
    ],
)
def test_progress_gives_structures_in_words(orders, inputs, words):
    structure = Structure(tuple(jb.Order(*order) for order in orders), tuple(inputs))
    assert progress_in_words(Fitting.of(structure), "ab") == f"Fitting {words}"


def test_hertz_need_a_unit_of_time():
    known, unknown = Units(("l/h",), ("°C",), "ms"), Units(("",), ("",), "")
    frequency, notice = Quantity("frequency", 0.05, 0.001), "Mode(s) 3 (0.05 Hz) may be spare"
    assert known.expressed(frequency) == (Quantity("frequency", 50.0, 1.0), "Hz")
    assert unknown.expressed(frequency) == (frequency, "cycles per time unit")
    assert "(50 Hz)" in known.stated_in(notice) and "Hz" not in unknown.stated_in(notice)
    assert known.expressed(Quantity("gain", 1, 1, 0, integrators=2))[1] == "°C/(l/h) per ms^2"


def test_names_stay_text():
    assert quoted("$\\n {0} 温度\x1b[2J") == "'$\\n {0} 温度\\x1b[2J'"
