"""Text from outside: files as editors save them, and what a server says."""

import codecs

_BYTE_ORDER_MARKS = {  # UTF-32 comes first, since one of its marks starts with one of UTF-16
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}


def marked_encoding(data: bytes) -> str | None:
    return next((name for name, marks in _BYTE_ORDER_MARKS.items() if data.startswith(marks)), None)


def decode(data: bytes) -> str | None:
    """None if it is not text. No exception is raised, because one would carry the bytes."""
    marked = marked_encoding(data)
    wide = ["utf-16-be" if data[0] == 0 else "utf-16-le"] if b"\0" in data else []
    for encoding in [marked] if marked else wide or ["utf-8", "cp1252"]:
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
