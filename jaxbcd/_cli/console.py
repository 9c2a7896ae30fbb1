"""What the user reads: results on stdout; progress, notices and errors on stderr."""

import sys
import time

from jaxbcd._base.messages import for_command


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
        if (text := for_command(text)) not in self.notices:
            self.notices.append(text)
            self._line(f"jaxbcd: notice: {text}")

    def error(self, text: str, command: str = "") -> None:
        self._line(f"jaxbcd: error: {for_command(text)}" + f" Try: {command}" * bool(command))

    def _line(self, text: str) -> None:
        print(" ".join(text.splitlines()), file=sys.stderr, flush=True)
