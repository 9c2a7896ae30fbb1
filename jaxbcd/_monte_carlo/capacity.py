"""How many runs a device takes in one batch."""

from collections.abc import Sequence
from typing import Any

from jaxbcd._models.modal_model import ModalModel
from jaxbcd._monte_carlo.design import Design

# A CPU takes runs in turn, so its batch need only outweigh the cost of a call.
_CPU_SAMPLES, _CPU_RUNS = 2**19, 64
# An accelerator takes them side by side, so its memory is the limit.
_ACCELERATOR_RUNS = 4096
_UNREPORTED_BYTES = 2**33
# Numbers in memory for each sample of each signal of a fit: about twice what XLA counts.
_COPIES = 4


def runs_per_device(
    design: Design, devices: Sequence[Any], runs: int, in_flight: int
) -> dict[int, int]:
    """For each size, if the devices share `runs` runs and hold `in_flight` batches at a time."""
    if devices[0].platform == "cpu":
        samples, most = _CPU_SAMPLES, _CPU_RUNS
    else:
        samples = min(map(_free_bytes, devices)) // (in_flight * bytes_per_sample(design))
        # An empty place costs an accelerator as much as a run.
        most = min(_ACCELERATOR_RUNS, -(-runs // len(devices)))
    return {size: min(max(samples // length, 1), most) for size, length in design.lengths.items()}


def bytes_per_sample(design: Design) -> int:
    """A generous estimate. Every block is padded to the largest, and has a row for each unknown."""
    start = design.task.start
    if design.is_physical:
        # Each slope passes through the states and the outputs, for each input and the start.
        slopes, (outputs, inputs) = len(start.param_names) + start._states + 1, start._shape
        return _COPIES * slopes * (inputs + 3) * (outputs + 1) * design.dtype.itemsize
    blocks = (start.to_blocks() if isinstance(start, ModalModel) else start).blocks
    poles, terms = (max(getattr(b, part).shape[-1] for b in blocks) for part in ("den", "num"))
    rows = poles + terms + (2 * poles if design.plan.initial_state != "zero" else 0)
    # Instruments and whitening each make the rows once more.
    rows *= 3 if design.loop or design.plan.noise else 1
    signals = len(blocks) * (rows + 1) + len(design.inputs) + start._shape[0]
    return _COPIES * signals * design.dtype.itemsize


def _free_bytes(device: Any) -> int:
    """Rounded down to a power of two, so that a repeated study finds its program compiled."""
    stats = device.memory_stats() or {}
    if not stats.get("bytes_limit"):
        return _UNREPORTED_BYTES
    free = max(stats["bytes_limit"] - stats.get("bytes_in_use", 0), 1)
    return 1 << (free.bit_length() - 1)
