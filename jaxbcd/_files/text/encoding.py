"""Finding the encoding of a text file."""

import codecs
from collections.abc import Sequence

from jaxbcd._base.messages import Message, option
from jaxbcd._files.limits import require_within_limits

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, *range(1253, 1259), 932, 936, 949, 950)]
_HEAD_BYTES = 65_536


def as_utf8(raw: bytes, encoding: str | None, names: Sequence[str]) -> tuple[bytes, str | None]:
    """The text in UTF-8 with plain line ends, and the code page if that had to be guessed.

    Code pages agree on digits and separators, so a wrong guess can spoil only names.
    """
    guess = None
    encoding = encoding or _unicode_form(raw)
    try:
        text = raw.decode(encoding or "utf-8")
    except LookupError:
        raise ValueError(
            f"The encoding {encoding!r} is unknown. Use a name such as utf-8 or cp1252."
        ) from None
    except UnicodeDecodeError as error:
        if encoding:
            line = len((raw[: error.start].decode(encoding, "replace") + ".").splitlines())
            raise ValueError(
                Message(
                    f"Line {line} is not valid {encoding}. Set {option('encoding')} to the "
                    "file's encoding, or save it again as UTF-8."
                )
            ) from None
        guess = _code_page(raw, names)
        text = raw.removeprefix(codecs.BOM_UTF8).decode(guess, "replace")
    # Loggers pad their files with NUL, and DOS ends them with Ctrl-Z.
    text = text.lstrip("\ufeff").rstrip("\0\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(
            f"Line {line} holds binary data, so this is no text table, nor another format that is "
            "read. Save it as CSV."
        )
    require_within_limits(rows=text.count("\n"))
    return text.encode(), guess


def _unicode_form(raw: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return encoding
    # With no mark, UTF-16 shows in the zero that goes with each digit.
    head = raw[:_HEAD_BYTES]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 20:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _code_page(raw: bytes, names: Sequence[str]) -> str:
    """The first code page that spells the most of the names asked for."""

    def names_found(page: str) -> int:
        head = raw[:_HEAD_BYTES].decode(page, "replace").casefold()
        return sum(word in head for name in names for word in name.casefold().split())

    return max(_CODE_PAGES, key=names_found)
