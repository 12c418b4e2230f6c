"""Text from users, devices and files, made safe to show."""


def printable(text: object) -> str:
    """The text on one line, with every control character spelled out as an escape."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))
