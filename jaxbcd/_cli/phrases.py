"""The user's names, as they are printed."""


def printable(text: str) -> str:
    """The user's text, less any power over the terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def quoted(name: str) -> str:
    return f"'{printable(name)}'"
