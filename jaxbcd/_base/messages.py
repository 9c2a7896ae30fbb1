"""Messages that name an argument in Python, and a flag in the command."""

import re
from collections.abc import Iterable

# Unicode keeps these three for a program's own use. `repr` escapes them in a user's names.
_OPEN, _BETWEEN, _CLOSE = "\ufdd0", "\ufdd1", "\ufdd2"
_TERM = re.compile(f"{_OPEN}(.*?){_BETWEEN}(.*?){_CLOSE}")


class Message(str):
    """An ordinary string with the wording for Python, which also holds that for the command.

    Give both wordings, or one f-string with `option` and `setting` in it:

        Message("Leave rigid out.", "Drop --rigid.")
        Message(f"Set {setting('drift', True)}, or {option('dt')}.")

    `+`, `format` and `joined` keep both. Anything else, such as putting a message into an
    f-string, gives a plain string with the wording for Python.
    """

    command: str

    def __new__(cls, python: str, command: str | None = None) -> "Message":
        if command is None:
            python, command = _TERM.sub(r"\1", python), _TERM.sub(r"\2", for_command(python))
        message = super().__new__(cls, python)
        message.command = command
        return message

    def __add__(self, other: str) -> "Message":
        return joined([self, other], "")

    def __radd__(self, other: str) -> "Message":
        return joined([other, self], "")

    def format(self, *values: object, **named: object) -> "Message":
        return Message(super().format(*values, **named), self.command.format(*values, **named))


def option(*names: str) -> str:
    """For the f-string of a `Message`: "the dt option" or "--dt", and likewise for several."""
    python = f"the {' and '.join(names)} option{'s' * (len(names) > 1)}"
    return _term(python, " and ".join(map(flag, names)))


def setting(name: str, value: object = "") -> str:
    """For the f-string of a `Message`: `hold="foh"` or `--hold foh`, `drift=True` or `--drift`."""
    written = f'"{value}"' if value and isinstance(value, str) else value
    is_bare = value is True or value == ""
    return _term(f"{name}={written}", flag(name) if is_bare else f"{flag(name)} {value}")


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def joined(parts: Iterable[str], separator: str = " ") -> Message:
    parts = list(parts)
    return Message(separator.join(parts), separator.join(map(for_command, parts)))


def message_of(error: BaseException) -> str:
    """What an error or a warning says, with both wordings if it was given a `Message`."""
    is_worded = len(error.args) == 1 and isinstance(error.args[0], Message)
    return error.args[0] if is_worded else str(error)


def for_command(text: str) -> str:
    return text.command if isinstance(text, Message) else text


def _term(python: str, command: str) -> str:
    return f"{_OPEN}{python}{_BETWEEN}{command}{_CLOSE}"
