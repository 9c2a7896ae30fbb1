"""The files that the command writes: checked before the fit, so that no work is lost after it."""

import io
import os
import re
import struct
import tempfile
import warnings
from pathlib import Path
from typing import Any

from jaxbcd._base.atomic import write_atomically
from jaxbcd._base.extras import extra
from jaxbcd._cli.outcome import Outcome
from jaxbcd._cli.verdict import verdict

_MAKER = "jaxbcd report"
# How each format of picture is told who made it.
_SIGNED: dict[str, dict[str, Any]] = {
    "png": {"metadata": {"Software": _MAKER}},
    **{form: {"metadata": {"Creator": _MAKER}} for form in ("pdf", "svg")},
    **{form: {"pil_kwargs": {"comment": _MAKER}} for form in ("jpg", "jpeg")},
}
# How the text files of an earlier run begin.
_OPENINGS = {
    "--save": re.compile(rb'\s*\{\s*"format": ?"jaxbcd"'),
    "--uff": re.compile(rb"\s*-1\s+55\s+jaxbcd\s"),
    "--csv": re.compile(rb'(\xef\xbb\xbf)?(time|frequency).*,"?measured .*,"?simulated '),
}
_PICTURE = (b"\x89PNG", b"%PDF", b"<?xml", b"\xff\xd8")
# Reports of release 0.1 are unsigned, but a PNG shows by its size in pixels.
_UNSIGNED_REPORT = b"IHDR" + struct.pack(">II", 1560, 864)
_END_BYTES = 65_536
_MISSING_GLYPHS = (
    "No installed font has all the characters of the names, so the picture shows boxes for some. "
    "Install one that does, such as Noto Sans CJK."
)


def check_destinations(
    source: Path,
    save: Path | None,
    picture: Path | None,
    overwrite: bool,
    uff: Path | None = None,
    curves: Path | None = None,
) -> None:
    taken = {"the input file": source}
    for flag, path in {"--save": save, "--plot": picture, "--uff": uff, "--csv": curves}.items():
        if path is not None:
            for role, other in taken.items():
                if _is_same(path, other):
                    raise ValueError(f"{flag} {path} would overwrite {role}. Choose another name.")
            _check_writable(flag, path)
            if not overwrite and path.exists() and not _may_replace(flag, path):
                raise ValueError(
                    f"{flag} {path} would replace a file that {flag} did not write. Choose "
                    "another name, or pass --overwrite."
                )
            taken[f"the file of {flag}"] = path
    if picture is not None:
        if picture.suffix[1:].lower() not in _SIGNED:
            raise ValueError(f"--plot {picture} must end in one of .{', .'.join(_SIGNED)}.")
        # The pictures are slow to import, so only a run that draws one does.
        from jaxbcd.plot._canvas import matplotlib

        matplotlib("figure")
    if uff is not None:
        extra("pyuff", "Writing a Universal file")


def write_report(path: Path, outcome: Outcome) -> None:
    from jaxbcd.plot._canvas import matplotlib
    from jaxbcd.plot._report import SIZE, report

    # A bare figure needs no display, whatever backend the user has set.
    figure, reading = matplotlib("figure").Figure(SIZE, layout="constrained"), outcome.reading
    report(
        outcome.result,
        outcome.record.whole,
        split=outcome.record.split,
        title=Path(outcome.file).name,
        verdict=verdict(outcome),
        controller=outcome.controller,
        input_names=reading.inputs,
        output_names=reading.outputs,
        input_units=reading.input_units,
        output_units=reading.output_units,
        time_unit=reading.time_unit,
        reword=outcome.reworded,
        figure=figure,
    )
    write_picture(path, figure)


def write_picture(path: Path, figure: Any) -> None:
    """Signed, so that the next run may replace it."""
    content, form = io.BytesIO(), path.suffix[1:].lower()
    with warnings.catch_warnings(record=True) as caught:
        figure.savefig(content, format=form, dpi=120, **_SIGNED[form])
    # matplotlib warns once for each character that it cannot draw.
    for text in dict.fromkeys(str(warning.message) for warning in caught):
        warnings.warn(_MISSING_GLYPHS if text.startswith("Glyph ") else text, stacklevel=2)
    write_atomically(path, content.getvalue())


def _may_replace(flag: str, path: Path) -> bool:
    """Whether the file is empty, or what an earlier run wrote for this flag."""
    with path.open("rb") as file:
        head = file.read(_END_BYTES)
        # A PDF names its maker near its end.
        file.seek(max(0, path.stat().st_size - _END_BYTES))
        tail = file.read()
    if flag in _OPENINGS or not head:
        return not head or bool(_OPENINGS[flag].match(head))
    is_signed = head.startswith(_PICTURE) and _MAKER.encode() in head + tail
    return is_signed or (head.startswith(_UNSIGNED_REPORT, 12) and b"Matplotlib" in head)


def _is_same(first: Path, second: Path) -> bool:
    if first.exists() and second.exists():
        return first.samefile(second)
    return os.path.realpath(first) == os.path.realpath(second)


def _check_writable(flag: str, path: Path) -> None:
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise ValueError(f"{flag} {path} is a folder or a device. Name a file.")
    if target.exists() and not os.access(target, os.W_OK):
        raise ValueError(f"{flag} {path} is read-only. Choose another name.")
    try:
        tempfile.TemporaryFile(dir=target.parent).close()
    except OSError as error:
        raise ValueError(
            f"{flag} {path} cannot be written ({error.strerror}). Name a file in a writable folder."
        ) from None
