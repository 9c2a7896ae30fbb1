"""From the flags that describe a structure to the arguments of `select`."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxbcd._cli.arguments import Block
from jaxbcd._models.modal import Modal
from jaxbcd._records.data import Data
from jaxbcd._selection.channels import Channels

_OF_SHARED_MODES = ("shared", "rigid", "rank", "real_shapes", "measured")


def search_arguments(
    options: Namespace, shape: tuple[int, int], is_response: bool
) -> dict[str, Any]:
    """What `select` needs beside the data, which has this many outputs and inputs."""
    outputs, inputs = shape
    if options.orders and options.zeros is not None:
        raise ValueError("--zeros goes with --modes. Give --orders as POLES,ZEROS, such as 2,1.")
    common = {name: getattr(options, name) for name in ("drift", "robust", "noise", "max_modes")}
    common["stable"] = not options.unstable
    common["offset"] = not is_response and options.offset is not False
    common["initial_state"] = options.initial_state or ("zero" if is_response else "estimate")
    known = {"delay": options.delay, "integrators": options.integrators or 0}
    channels = Channels.of(range(inputs), **known)
    if _shares_modes(options, outputs, is_response):
        modal = _modal(options, channels)
        return {"candidates": [modal] if modal.modes else modal} | common
    if options.uff and outputs == 1:
        raise ValueError(
            "--uff writes mode shapes, which plain orders on one output do not have. Pass "
            "--shared, with --modes in place of any --orders."
        )
    if is_searched(options):
        if options.modes:
            return {"candidates": "modes", "zeros": options.zeros} | known | common
        # What no flag gives is part of the choice.
        given = {name: getattr(options, name) for name in ("integrators", "initial_state")}
        given["drift"] = options.drift or None
        return {"candidates": "auto", "zeros": options.zeros} | known | common | given
    if options.orders:
        named = channels.with_blocks(_wired(options.orders, inputs))
    else:
        named = channels.with_modes(options.modes, 1 if options.zeros is None else options.zeros)
    return {"candidates": [named.orders], "inputs": named.inputs} | common


def is_searched(options: Namespace) -> bool:
    """Whether the structure is left to the data."""
    return not options.orders and options.modes in (None, "auto")


def needs_balance(data: Data, options: Namespace, arguments: dict[str, Any]) -> bool:
    """Whether an integrator's input moves about an operating point that nothing else gives."""
    counts, u = np.array(options.integrators or 0), np.asarray(data.u)
    is_off_zero = (u.min(axis=0) * u.max(axis=0) > 0) & (np.ptp(u, axis=0) > 0)
    is_open = arguments["offset"] and arguments["initial_state"] == "estimate"
    return is_open and arguments["drift"] is False and bool(np.any((counts == 1) & is_off_zero))


def _shares_modes(options: Namespace, outputs: int, is_response: bool) -> bool:
    asked = [name.replace("_", "-") for name in _OF_SHARED_MODES if getattr(options, name)]
    if asked and options.orders:
        raise ValueError(f"--{asked[0]} is for shared modes. Give --modes in place of --orders.")
    wants_modes = options.modes or options.uff or is_response
    return not options.orders and bool(
        asked or (outputs > 1 and wants_modes) or (is_response and options.modes)
    )


def _modal(options: Namespace, channels: Channels) -> Modal:
    if options.zeros is not None:
        raise ValueError(
            "Shared modes always have their zeros and a direct term. Drop --zeros, or give "
            "--orders in place of --modes."
        )
    if any(options.integrators or ()) and (options.rigid or options.measured):
        raise ValueError(
            "--integrators sets the rigid-body modes and what is measured. Drop it, and give "
            "--rigid and --measured."
        )
    known = channels.as_modal()
    return replace(
        known,
        modes=None if is_searched(options) else options.modes,
        rigid=options.rigid or known.rigid,
        rank="full" if options.rank == "full" else 1,
        shapes="real" if options.real_shapes else "complex",
        measured=options.measured or known.measured,
    )


def _wired(blocks: Sequence[Block], count: int) -> list[tuple[int, int, int]]:
    columns = [block.column for block in blocks if block.column is not None]
    if not columns and count == 1:
        columns = [0] * len(blocks)
    elif not columns and len(blocks) in (1, count):
        blocks, columns = list(blocks) * (count // len(blocks)), list(range(count))
    if len(columns) != len(blocks) or set(columns) != set(range(count)):
        raise ValueError(
            f"--orders does not match the {count} input(s). Give one order for each, or name the "
            "input of every block, as in 2,0@0 2,1@0 1,0@1, counting the chosen inputs from 0 and "
            "using all."
        )
    return [(block.poles, block.zeros, c) for block, c in zip(blocks, columns, strict=True)]
