"""`--tune`: from its flags to a controller, which holds the first output by the first input."""

import math
from argparse import Namespace
from typing import Any

from jaxbcd._base.messages import message_of
from jaxbcd._cli.times import in_unit_of
from jaxbcd._cli.units import Units
from jaxbcd._files.reading import Reading
from jaxbcd._records.data import Data
from jaxbcd._results.result import Result
from jaxbcd._tuning.controller import Controller
from jaxbcd._tuning.tune import tune


def tuning_arguments(options: Namespace, reading: Reading) -> dict[str, Any]:
    """What `tune` needs beside the result; nothing without `--tune`. Bad flags are refused."""
    if not options.tune:
        for name in ("max_sensitivity", "max_crossover", "controller_dt"):
            if getattr(options, name) is not None:
                raise ValueError(f"--{name.replace('_', '-')} goes with --tune pi or --tune pid.")
        return {}
    dt = float(reading.data.dt) if isinstance(reading.data, Data) else 0.0
    if options.controller_dt is not None:
        dt = in_unit_of(reading, "--controller-dt", options.controller_dt)
    arguments = {"kind": options.tune, "input": 0, "output": 0, "dt": dt}
    if options.max_sensitivity:
        arguments["max_sensitivity"] = options.max_sensitivity
    if options.max_crossover:
        cycles = options.max_crossover / Units.of(reading).frequency_scale
        arguments["max_crossover"] = 2 * math.pi * cycles
    return arguments


def controller_for(
    result: Result, arguments: dict[str, Any]
) -> tuple[Controller | None, str | None]:
    """The controller that was asked for; or else why there is none."""
    if not arguments:
        return None, None
    try:
        return tune(result, **arguments), None
    except ValueError as error:
        return None, message_of(error)
