"""Users' labels as safe text. It imports nothing, so the command line can use it at once."""


def printable(text: object) -> str:
    """Text with control characters spelled out, so that a label cannot drive a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in str(text))
