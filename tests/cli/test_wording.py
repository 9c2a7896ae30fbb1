"""The words of the command, as far as they need no fit."""

import ast
import pickle
import re
from pathlib import Path

import numpy as np
import pytest

import jaxbcd as jb
from jaxbcd._base import messages
from jaxbcd._base.messages import Message, for_command, joined, message_of, option, setting
from jaxbcd._cli.arguments import parser
from jaxbcd._cli.choice import progress_in_words
from jaxbcd._cli.phrases import quoted
from jaxbcd._cli.units import Units
from jaxbcd._models.structure import Structure
from jaxbcd._results.quantities import Quantity
from jaxbcd._results.wording import with_error
from jaxbcd._selection.ranking import Fitting

PACKAGE = Path(jb.__file__).parent
SPEAKERS = """
    _results/status _results/notices _results/rivals _results/spare_terms
    _validation/verdicts _validation/judgement _fitting/noise _models/modal _objective/lines
    _records/estimate _records/local_polynomial _selection/search _selection/channels
    _selection/selection _files/records/choosing _files/records/frequency_record
    _files/records/time_record _files/records/tidying _files/text/dialects
"""
PYTHON = re.compile(
    r"\w=|[A-Z]\w+\((?!s\))|\b[a-z]+_[a-z]+|\b[A-Za-z]{3,}\.[a-z]{3}|\"\w+\"| option\b"
)
# Refusals of arguments that no flag can give.
OUT_OF_REACH = re.compile(
    r"jit|^candidates is|^method is|belongs to method|^noise is 7|selection\.best"
    r"|^band_limited is|^exponential_window is"
)


def tree_of(path):
    return ast.parse(path.read_text("utf-8"))


def is_call(node, *names):
    return isinstance(node, ast.Call) and getattr(node.func, "id", "") in names


def filled_in(node):
    """A string of the source, with 7 for whatever is only known when it runs."""
    if isinstance(node, ast.JoinedStr):
        return "".join(
            filled_in(p.value if isinstance(p, ast.FormattedValue) else p) for p in node.values
        )
    if is_call(node, "option", "setting") and all(isinstance(a, ast.Constant) for a in node.args):
        return getattr(messages, node.func.id)(*(a.value for a in node.args))
    return str(node.value) if isinstance(node, ast.Constant) else "7"


def shown_by_the_command(node):
    """Every string below this node but the docstrings, in its wording for the command."""
    if is_call(node, "Message"):
        yield Message(*map(filled_in, node.args)).command
    elif isinstance(node, ast.JoinedStr | ast.Constant):
        yield filled_in(node)
    elif not (isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)):
        for child in ast.iter_child_nodes(node):
            yield from shown_by_the_command(child)


@pytest.mark.parametrize("module", SPEAKERS.split())
def test_the_messages_of_the_library_name_flags_that_exist(module):
    fit = parser()._subparsers._group_actions[0].choices["fit"]
    texts = list(shown_by_the_command(tree_of(PACKAGE / f"{module}.py")))
    sentences = [text for text in texts if text.count(" ") > 3 and not OUT_OF_REACH.search(text)]
    assert sentences and [text for text in sentences if PYTHON.search(text)] == []
    assert set(re.findall(r"--[a-z-]+", " ".join(texts))) <= set(fit._option_string_actions)


def test_options_are_only_named_inside_a_message():
    for path in PACKAGE.rglob("*.py"):
        nodes = list(ast.walk(tree_of(path)))
        inside = {part for node in nodes if is_call(node, "Message") for part in ast.walk(node)}
        if "jaxbcd._base.messages" in {getattr(node, "module", "") for node in nodes}:
            assert {node for node in nodes if is_call(node, "option", "setting")} <= inside, path


def test_a_message_has_both_wordings_and_leaves_names_alone():
    name = "drift=True, the dt option " + setting("robust", True)
    remedy = Message(f"{name!r} needs {setting('hold', 'foh')} or {option('dt', 'max_modes')}")
    message = joined(["At {}:", remedy + ",", "or " + Message("frf[1:]", "--band")])
    python = f'At {{}}: {name!r} needs hold="foh" or the dt and max_modes options, or frf[1:]'
    command = f"At {{}}: {name!r} needs --hold foh or --dt and --max-modes, or --band"
    assert (message, for_command(message)) == (python, command)
    assert for_command(message.format(3)) == command.format(3)
    assert for_command(pickle.loads(pickle.dumps(message))) == command
    assert for_command(message_of(ValueError(message))) == command
    assert str(ValueError(message)) == f"{message}" == for_command(python) == python


def test_a_status_has_the_remedy_of_the_command():
    message = jb.Status.UNSTABLE.message
    assert "stable=False" in message and "--unstable" not in message
    assert "--unstable" in for_command(message) and "=" not in for_command(message)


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
