"""What the user reads: results on stdout; progress, notices and errors on stderr."""

import re
import sys
import time

# The library's messages name its arguments, and here those are flags.
_FLAGS = {
    r"the inputs and output options": "--inputs and --output",
    r"[Tt]he (time|dt) and (dt|rate) options": r"--\1 and --\2",
    r"the dayfirst option": "--dayfirst or --no-dayfirst",
    r"[Tt]he frequency_unit option": "--frequency-unit",
    r"[Tt]he (inputs|output|reference|time|dt|rate|frequency|form|sheet) option": r"--\1",
    r"[Tt]he (decimal|encoding|delay|integrators) option": r"--\1",
    r"Order\(\.\.\., integrators=1\)|integrators=1(?= for)": "--integrators 1",
    r"offset=True(, or orders in place of a start)?": "--offset",
    r"\b(robust|drift)=True": r"--\1",
    r"bounds, or record more; see result\.runners_up": "--delay or --orders, or record more",
    r'initial_state="(\w+)"': r"--initial-state \1",
    r'hold="(\w+)"': r"--hold \1",
    r"\bdt=(?=[, ])": "--dt",
    r"\bmax_modes\b": "--max-modes",
    r"Allow more, or fit again from result\.model": "Try fewer poles or blocks",
    r"a smaller tol, float64 or fewer poles, or pass orders in place of a starting model": (
        "fewer poles"
    ),
}


def in_flags(text: str) -> str:
    """A message of the library, in the terms of the command, even where it was wrapped."""
    for pattern, flag in _FLAGS.items():
        text = re.sub(re.sub(r"(?<!\[,) ", r"\\s+", pattern), flag, text)
    return text


class Console:
    def __init__(self) -> None:
        self.quiet = False
        self.notices: list[str] = []
        self._began = time.monotonic()

    def result(self, text: str) -> None:
        """Print, even where the terminal has no ± or ×."""
        encoding = sys.stdout.encoding or "utf-8"
        try:
            text.encode(encoding)
        except UnicodeError:
            plain = text.translate({ord("±"): "+/-", ord("×"): "x", ord("·"): "*", ord("…"): "..."})
            text = plain.encode(encoding, "backslashreplace").decode(encoding)
        print(text, flush=True)

    def progress(self, text: str) -> None:
        if not self.quiet:
            self._line(f"[{time.monotonic() - self._began:3.0f} s] {text}")

    def notice(self, text: str) -> None:
        if (text := in_flags(text)) not in self.notices:
            self.notices.append(text)
            self._line(f"jaxbcd: notice: {text}")

    def error(self, text: str, command: str = "") -> None:
        self._line(f"jaxbcd: error: {in_flags(text)}" + f" Try: {command}" * bool(command))

    def _line(self, text: str) -> None:
        print(" ".join(text.splitlines()), file=sys.stderr, flush=True)
