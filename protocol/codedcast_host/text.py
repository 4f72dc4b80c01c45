"""Text that is safe and useful to show to people."""


def printable(text: str) -> str:
    """`text` on one line, with control characters and stray bytes spelled out."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def describe(error: OSError) -> str:
    return error.strerror or str(error) or type(error).__name__
