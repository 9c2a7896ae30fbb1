"""WAV files: a column for each channel, in the numbers that were stored."""

import io
import warnings

import numpy as np

from jaxbcd._files.binary.arrays import ArrayTable
from jaxbcd._files.binary.damage import damage_explained
from jaxbcd._files.limits import Budget
from jaxbcd._files.table import Period


def wav_table(raw: bytes, notices: list[str]) -> ArrayTable:
    from scipy.io import wavfile

    with damage_explained("or compressed WAV"), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        rate, sound = wavfile.read(io.BytesIO(raw))
        channels = sound.reshape(len(sound), -1)
        table = ArrayTable(Period(1 / rate, "s", "the WAV header"))
    if any("EOF" in str(warning.message) for warning in caught):
        notices.append("It ends sooner than its header says, so it may have been cut short.")
    Budget().charge(channels.shape)
    if channels.dtype == np.uint8:
        channels = channels.astype(np.int16) - 128  # Only 8-bit samples have an offset.
    is_stereo = channels.shape[1] == 2
    for index, values in enumerate(channels.T):
        table.add(("left", "right")[index] if is_stereo else f"channel {index}", values)
    return table
