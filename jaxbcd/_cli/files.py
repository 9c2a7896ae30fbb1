"""The files that the command writes: checked before the fit, so that no work is lost after it."""

import io
import os
import tempfile
from pathlib import Path

from jaxbcd._base.atomic import write_atomically
from jaxbcd._files.read import Reading
from jaxbcd._results.result import Result

_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def check_destinations(source: Path, save: Path | None, picture: Path | None) -> None:
    taken = {"the input file": source}
    for flag, path in {"--save": save, "--plot": picture}.items():
        if path is not None:
            for role, other in taken.items():
                if _is_same(path, other):
                    raise ValueError(f"{flag} {path} would overwrite {role}. Choose another name.")
            _check_writable(flag, path)
            taken[f"the file of {flag}"] = path
    if picture is not None:
        if picture.suffix.lower() not in _FORMATS:
            raise ValueError(f"--plot {picture} must end in one of {', '.join(_FORMATS)}.")
        # The pictures are slow to import, so only a run that draws one does.
        from jaxbcd.plot._canvas import matplotlib

        matplotlib("figure")


def write_report(
    path: Path, result: Result, reading: Reading, split: int | None, title: str
) -> None:
    from jaxbcd.plot._canvas import matplotlib
    from jaxbcd.plot._report import SIZE, report

    # A bare figure needs no display, whatever backend the user has set.
    figure = matplotlib("figure").Figure(SIZE, layout="constrained")
    report(
        result,
        reading.data,
        split=split,
        title=title,
        input_names=reading.inputs,
        output_name=reading.output,
        figure=figure,
    )
    content = io.BytesIO()
    figure.savefig(content, format=path.suffix[1:].lower(), dpi=120)
    write_atomically(path, content.getvalue())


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
