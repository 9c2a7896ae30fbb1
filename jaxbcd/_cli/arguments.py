"""The flags of the command, and its help. They answer at once, so nothing here imports JAX."""

import argparse
import math
import re
from functools import partial
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

_EXAMPLES = """\
examples:
  jaxbcd fit run.csv --plot run.png
      choose a structure, and draw one page that shows whether to trust it
  jaxbcd fit furnace.csv --dt 9 --orders 2,0 --delay 0:54 --validate 0.3
      two poles and a delay of up to 54, checked on the last 30 % of the record
  jaxbcd fit step.csv --dt 9s --window 5min: --tune pi --save step.json
      the settings of a PI controller, from all but the first five minutes
  jaxbcd check step.json other.csv --dt 9s --csv curves.csv
      whether that model holds on another record, and its output there as a table
  jaxbcd fit lab.csv --inputs "Heater 1" "Heater 2" --output 3 --orders 2,0 1,0
      a block for each input
  jaxbcd fit arm.dat --dt 0.01 --modes 2 --zeros 2 --save arm.json --json
      two modes and a direct term, saved, and printed as JSON
  jaxbcd fit bode.csv --band 10:1000
      a frequency response, between 10 and 1000 Hz
  jaxbcd fit frame.mat --inputs 0:2 --output 2:30 --rate 1024 --uff modes.uff
      the modes that 2 shakers and 28 sensors share, with their shapes
  jaxbcd fit loop.csv --reference setpoint --inputs valve --output flow
      a plant under feedback

exit codes:
  0 done; 2 refused
  1 the fit did not converge or has no controller (it is still shown and saved), or a check failed
  130 interrupted (the best model so far, if any, is still shown and saved)
"""


class Block(NamedTuple):
    """One of `--orders`. `column` counts the chosen inputs from 0."""

    poles: int
    zeros: int
    column: int | None


class Time(float):
    """With its unit as the user wrote it, or ""."""

    unit = ""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message.rstrip('.')}. See {self.prog} --help.")


class _FileParser(_Parser):
    def parse_known_args(self, *arguments: Any, **settings: Any) -> Any:
        """`--output` takes several columns, and so swallows a FILE that follows it."""
        options, unknown = super().parse_known_args(*arguments, **settings)
        if options.file is None:
            if len(options.output or ()) < 2:
                self.error("the following arguments are required: FILE")
            options.file = options.output.pop()
        return options, unknown


def parser() -> argparse.ArgumentParser:
    def style(prog: str) -> argparse.HelpFormatter:
        return argparse.RawDescriptionHelpFormatter(prog, max_help_position=28)

    root = _Parser(
        prog="jaxbcd",
        description="Identify a linear continuous-time model from sampled data.",
        epilog=_EXAMPLES,
        formatter_class=style,
        allow_abbrev=False,
    )
    root.add_argument("--version", action="version", version=f"jaxbcd {version()}")
    commands = root.add_subparsers(
        dest="command", required=True, metavar="COMMAND", parser_class=_FileParser
    )
    fit = commands.add_parser(
        "fit",
        help="fit a model to a file; jaxbcd fit --help lists the options",
        description="Fit a continuous-time model to a record or a frequency response, and test it.",
        usage="jaxbcd fit FILE [options]",
        prog="jaxbcd fit",
        epilog=_EXAMPLES,
        formatter_class=style,
        allow_abbrev=False,
    )
    fit.add_argument(
        "file",
        nargs="?",
        metavar="FILE",
        help="a text table, a workbook, .mat, .h5, .npz, .parquet, .wav, .uff, .tdms or .ulg",
    )
    _add_reading(fit)
    _add_structure(fit)
    _add_shared_modes(fit)
    _add_time_records(fit)
    _add_responses(fit)
    _add_tuning(fit)
    _add_results(fit)
    check = commands.add_parser(
        "check",
        help="test a saved model on another record",
        description="Test whether a saved model holds on another record, in the units of its fit.",
        usage="jaxbcd check MODEL FILE [options]",
        prog="jaxbcd check",
        formatter_class=style,
        allow_abbrev=False,
    )
    check.add_argument("model", metavar="MODEL", help="what jaxbcd fit --save wrote")
    check.add_argument("file", nargs="?", metavar="FILE", help="as for jaxbcd fit")
    _add_reading(check)
    _add_time_records(check, is_fit=False)
    _add_responses(check)
    _add_output(check.add_argument_group("results").add_argument, "--csv")
    check.set_defaults(validate=None, drift=False, robust=False, noise=None)
    return root


def version() -> str:
    try:
        return metadata.version("jaxbcd")
    except metadata.PackageNotFoundError:
        return "(not installed)"


def _add_reading(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group(
        "reading (a COLUMN is a name, a number from 0, or a range such as 2:30, without its end)"
    ).add_argument
    add("--inputs", "--input", nargs="+", action="extend", metavar="COLUMN", help="the inputs")
    add(
        "--output",
        "--outputs",
        nargs="+",
        metavar="COLUMN",
        help="the outputs; of two signals, the driven one by default",
    )
    add(
        "--reference",
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="under feedback, the signals from outside the loop",
    )
    add("--time", metavar="COLUMN", help="the time stamps, unless their name makes it obvious")
    add("--dt", type=_period, metavar="PERIOD", help="in place of --time: 0.01, 1/1024, 9s or 2min")
    add("--rate", type=_ratio, metavar="HZ", help="the samples per second, in place of --dt")
    add(
        "--hold",
        choices=("zoh", "foh", "periodic"),
        default="zoh",
        help="the input between samples: constant (the default), linear, or band-limited periods",
    )
    add("--frequency", metavar="COLUMN", help="of a response, unless its name makes it obvious")
    add("--frequency-unit", metavar="UNIT", help="Hz, mHz, kHz, MHz, GHz, rad/s or rpm")
    add(
        "--form",
        metavar="FORM",
        help="of a response's two columns: real-imag, db-deg, db-rad, abs-deg or abs-rad",
    )
    add("--sheet", metavar="SHEET", help="or table of a text file, by name or number from 0")
    add("--decimal", choices=".,", metavar="MARK", help="'.' or ',', if 1,234 leaves it open")
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="01/02/2024 is in February")
    add("--encoding", metavar="NAME", help="of a text table, if its names come out garbled")


def _add_structure(fit: argparse.ArgumentParser) -> None:
    group = fit.add_argument_group("structure (chosen from the data without --orders or --modes)")
    add, either = group.add_argument, group.add_mutually_exclusive_group()
    either.add_argument(
        "--orders",
        "--order",
        nargs="+",
        action="extend",
        type=_block,
        metavar="POLES,ZEROS",
        help="of each block: a sum on one input, or a block for each input; 2,1@0 names the input",
    )
    either.add_argument(
        "--modes", type=_modes, metavar="N", help="the number of modes on each input, or auto"
    )
    add(
        "--zeros",
        type=int,
        choices=(0, 1, 2),
        help="of each mode (default 1); 2 adds a direct term, as accelerations need",
    )
    add("--max-modes", type=_count, default=20, metavar="N", help="on one input (default 20)")
    add(
        "--delay",
        nargs="+",
        action="extend",
        type=_delay,
        metavar="TIME",
        help="known, or LOW:HIGH to estimate it; one for all inputs, or one for each",
    )
    add(
        "--integrators",
        nargs="+",
        action="extend",
        type=int,
        choices=(0, 1, 2),
        metavar="N",
        help="poles at the origin; one number for all inputs, or one for each",
    )
    add(
        "--unstable",
        action="store_true",
        help="allow unstable poles; a time record then needs --reference or --noise",
    )


def _add_shared_modes(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group(
        "shared modes (for several outputs without --orders, and for --modes of a response)"
    ).add_argument
    add("--shared", action="store_true", help="use them for any record, as the next four flags do")
    add("--rigid", type=partial(_count, least=0), metavar="N", help="the rigid-body modes")
    add("--rank", choices=("1", "full"), help="of each mode's residue (default 1: a shape)")
    add("--real-shapes", action="store_true", help="assume proportional damping")
    add(
        "--measured",
        choices=("displacement", "velocity", "acceleration"),
        metavar="WHAT",
        help="displacement (the default), velocity or acceleration, for the flags above",
    )


def _add_time_records(fit: argparse.ArgumentParser, is_fit: bool = True) -> None:
    add = fit.add_argument_group("time records").add_argument
    add(
        "--window",
        type=_window,
        metavar="START:END",
        help="the times to use, counted from the first sample, such as 100:900 or 5min:",
    )
    add(
        "--offset",
        action=argparse.BooleanOptionalAction,
        help="estimate a constant in the output, which is the default",
    )
    add(
        "--initial-state",
        choices=("zero", "steady", "estimate"),
        help="at rest, settled at the first input, or estimated (default: chosen with the "
        "structure, and otherwise estimated)",
    )
    add(
        "--spectral",
        action="store_true",
        help="fit the record's frequency response, in place of its samples",
    )
    add(
        "--band-limited",
        action="store_true",
        help="with --spectral: the inputs were measured behind anti-alias filters, and not held",
    )
    add(
        "--exponential-window",
        type=_number,
        metavar="TAU",
        help="with --spectral: undo a window exp(-t/TAU) that the analyser put on all signals",
    )
    if not is_fit:
        return
    add("--drift", action="store_true", help="also estimate a linear trend in the output")
    add(
        "--robust",
        action="store_true",
        help="leave out spikes, dropouts, clipped or frozen outputs, and stray lines of a response",
    )
    add("--noise", type=_noise, metavar="P,Q", help="the poles and zeros of a noise model, or auto")


def _add_responses(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("frequency responses").add_argument
    add("--band", type=_band, metavar="LOW:HIGH", help="the lines to fit, in Hz; 10: has no end")
    add(
        "--weight",
        choices=("auto", "relative", "uniform"),
        help="the error to make least: relative, as on a Bode plot, or absolute; by default the "
        "file's std, or else auto, which estimates a relative noise and a floor",
    )


def _add_tuning(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group(
        "controller (for the first input and the first output)"
    ).add_argument
    add("--tune", type=str.lower, choices=("pi", "pid"), help="give the settings of a controller")
    add(
        "--max-sensitivity",
        type=_sensitivity,
        metavar="PEAK",
        help="from 1.2, which is cautious, to 2, which is aggressive (default 1.6)",
    )
    add("--max-crossover", type=_ratio, metavar="HZ", help="a limit on the speed of the loop")
    add(
        "--controller-dt",
        type=_time,
        metavar="PERIOD",
        help="its sampling period, if that is not the record's",
    )


def _add_results(fit: argparse.ArgumentParser) -> None:
    add = fit.add_argument_group("results").add_argument
    add(
        "--validate",
        type=_share,
        metavar="SHARE",
        help="hold out the end of a record, or lines of a response, such as 0.3, and test on that",
    )
    add("--details", action="store_true", help="also print the rivals, the tests and every notice")
    add("--save", type=_path, metavar="PATH", help="write the result, for jaxbcd.load")
    add("--plot", type=_path, metavar="PATH", help="draw a one-page report: .png, .pdf or .svg")
    add("--uff", type=_path, metavar="PATH", help="write the modes, as Universal data sets 55")
    _add_output(add, "--save, --plot, --uff and --csv")


def _add_output(add: Any, writers: str) -> None:
    add("--csv", type=_path, metavar="PATH", help="write the measured and the simulated output")
    add(
        "--overwrite",
        action="store_true",
        help=f"let {writers} replace files that jaxbcd did not write",
    )
    add("--json", action="store_true", help="print JSON in place of text")
    add("--quiet", action="store_true", help="show no progress")


def _block(text: str) -> Block:
    if not (parts := re.fullmatch(r"\(?(\d+)(?:, ?(\d+))?\)?(?:@(\d+))?", text.strip())):
        raise argparse.ArgumentTypeError(f"{text!r} is not POLES,ZEROS, such as 2,0 or 2,1@0")
    poles, zeros, column = parts.groups()
    return Block(int(poles), int(zeros or 0), None if column is None else int(column))


def _noise(text: str) -> tuple[int, int] | str:
    if text == "auto":
        return text
    if not (parts := re.fullmatch(r"(\d+), ?(\d+)", text.strip())):
        raise argparse.ArgumentTypeError(f"{text!r} is neither auto nor POLES,ZEROS, such as 2,1")
    return int(parts[1]), int(parts[2])


def _count(text: str, least: int = 1) -> int:
    if not text.isdecimal() or not least <= int(text) <= 200:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {least} to 200")
    return int(text)


def _modes(text: str) -> int | str:
    return text if text == "auto" else _count(text)


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _ratio(text: str) -> float:
    top, slash, bottom = text.partition("/")
    ratio = _number(top) / (_number(bottom) or math.nan) if slash else _number(top)
    if not 0 < ratio < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number, such as 0.5 or 1/8")
    return ratio


def _time(text: str) -> Time:
    number, unit = re.fullmatch(r"(.*?) ?([^\W\d]*)", text.strip(), re.DOTALL).groups()  # type: ignore[union-attr]
    try:
        time = Time(0 if _number(number) == 0 else _ratio(number))
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a positive number or a time, such as 0.5, 1/8 or 9s"
        ) from None
    time.unit = unit
    return time


def _period(text: str) -> Time:
    if not (period := _time(text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a positive number, such as 0.5 or 9s")
    return period


def _window(text: str) -> tuple[Time, Time]:
    first, colon, last = text.partition(":")
    if not colon or ":" in last:
        raise argparse.ArgumentTypeError(f"{text!r} is not START:END, such as 100:900 or 5min:")
    return _time(first or "0"), _time(last) if last else Time(math.inf)


def _sensitivity(text: str) -> float:
    if not 1 < _number(text) < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number above 1, such as 1.4")
    return _number(text)


def _delay(text: str) -> float | tuple[float, float]:
    ends = [_number(end) for end in text.split(":")]
    if len(ends) > 2 or not 0 <= ends[0] <= ends[-1] < math.inf:
        raise argparse.ArgumentTypeError(f"{text!r} is neither a delay nor a range, such as 0:54")
    return ends[0] if ends[0] == ends[-1] else (ends[0], ends[1])


def _band(text: str) -> tuple[float, float]:
    first, colon, last = text.partition(":")
    low, high = _number(first or "0"), _number(last or "inf")
    if not colon or not 0 <= low < high:
        raise argparse.ArgumentTypeError(f"{text!r} is not LOW:HIGH in Hz, such as 10:1000")
    return low, high


def _share(text: str) -> float:
    share = _number(text[:-1]) / 100 if text.endswith("%") else _number(text)
    if not 0 < share < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a share between 0 and 1, such as 0.3")
    return share


def _path(text: str) -> Path:
    if not text or text.endswith(("/", "\\")):
        raise argparse.ArgumentTypeError(f"{text!r} is not the name of a file")
    return Path(text).expanduser()
