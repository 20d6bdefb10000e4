"""Text from outside: files as editors save them, and what a server says."""

import codecs

_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]


def decode(data: bytes) -> str | None:
    """None if it is not text. No exception is raised, because one would carry the bytes."""
    marked = [name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)]
    wide = ["utf-16-be" if data[0] == 0 else "utf-16-le"] if b"\0" in data else []
    for encoding in marked[:1] or wide or ["utf-8", "cp1252"]:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        return None if "\0" in text else text
    return None


def printable(text: object, most: int = 200) -> str:
    """One bounded line that cannot steer a terminal."""
    line = str(text)
    line = line if len(line) <= most else line[: most - 3] + "..."
    return "".join(c if c.isprintable() else "?" for c in line)
