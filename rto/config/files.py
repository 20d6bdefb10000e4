"""Read an application file and its includes into one set of plain tables."""

import codecs
import copy
import numbers
import re
import tomllib
import unicodedata
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rto.config.declarations import VARIABLE_TABLES
from rto.config.examples import example_files
from rto.config.tables import Key, Origins, dotted
from rto.errors import InputError, excerpt, suggestion

MAX_BYTES = 2_000_000
MAX_FILES = 100
MAX_NESTING = 16

_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
]
# tomllib takes quadratic time over a key with thousands of dots, so those are refused beforehand.
_KEY_PART = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_DEEP_KEY = re.compile(rf"(?:^|[\[{{,])(?:{_KEY_PART}\.){{{MAX_NESTING}}}", re.MULTILINE)
_TOO_DEEP = f"it nests more than {MAX_NESTING} deep. No application needs that; flatten it."
_NOT_UTF_8 = "is not in UTF-8, and could not be read. Save the file as UTF-8."
_GARBLED = re.compile(r"[^\w\x00-\x7f]")  # as the letters of another code page come out in Windows-1252
_PASSWORD = r"(?:passw(?:or)?d|passwort|passphrase|(?<![a-z])(?:pwd|pass|secret)(?![a-z]))"
_MAY_HOLD_PASSWORD = re.compile(rf"{_PASSWORD}|://.*@", re.IGNORECASE)
# A password whose value goes on below its key, in triple quotes or in brackets.
_PASSWORD_RUNS_ON = re.compile(rf"""{_PASSWORD}["']?[ \t]*=[ \t]*(?:"{{3}}|'{{3}}|\[)""", re.IGNORECASE)


@dataclass
class Source:
    """Tables with their includes merged in, where each key came from, and what was assumed."""

    main: str
    tables: dict[str, Any] = field(default_factory=dict)
    files: dict[Key, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)

    @property
    def origins(self) -> Origins:
        return Origins(self.main, self.files)


def read_file(name: str | Path) -> Source:
    """Read the file, or else the shipped example, of that name."""
    path, shown = _find(str(name), Path(), "")
    return _Reader(Source(shown)).add_file(path, shown, ())


def read_tables(tables: Mapping[str, Any], shown: str) -> Source:
    """Take tables built in Python. Their includes are relative to the working directory."""
    return merged(Source(shown), tables, shown)


def merged(source: Source, changes: Mapping[str, Any], origin: str) -> Source:
    """A copy with `changes` from `origin` merged in."""
    return _Reader(copy.deepcopy(source)).add_tables(changes, origin, ())


def _find(name: str, folder: Path, asked_by: str) -> tuple[Path, str]:
    path, examples = folder / name, example_files()
    try:
        if path.is_file():
            return path, str(path)
        if name in examples:
            return examples[name], name
        cause = "is not a regular file" if path.exists() else "is neither a file nor a shipped example"
        nearby = [str(Path(name).with_name(other.name)) for other in path.parent.glob("*.toml")]
    except (OSError, ValueError):
        cause, nearby = "is not a usable file name", []
    hint = suggestion(name, [*examples, *nearby], "Check the path, or see `rto examples`.")
    raise InputError(f"{asked_by}'{excerpt(name, 200)}' {cause}. {hint}")


@dataclass
class _Reader:
    source: Source
    _bytes_left: int = MAX_BYTES
    _files_left: int = MAX_FILES

    def add_file(self, path: Path, shown: str, parents: tuple[Path, ...]) -> Source:
        if path.resolve() in map(Path.resolve, parents):
            raise InputError(f"{shown}: include: the file includes itself, directly or not. Break the loop.")
        text, warning = _decode(self._read(path, shown), shown)
        tables = _parse(text, shown, is_guessed=warning is not None)
        if warning:
            if any(map(_GARBLED.search, _variable_names(tables))):
                raise InputError(f"{shown}: a variable's name {_NOT_UTF_8}")
            self.source.warnings.append(warning)
        return self.add_tables(tables, shown, (*parents, path))

    def add_tables(self, given: Mapping[str, Any], shown: str, parents: tuple[Path, ...]) -> Source:
        tables = _plain(given, shown, ())
        includes = tables.pop("include", [])
        includes = [includes] if isinstance(includes, str) else includes
        if not isinstance(includes, list) or not all(isinstance(name, str) for name in includes):
            raise InputError(f'{shown}: include: it is not a list of files. Write include = ["model.toml"].')
        folder = parents[-1].parent if parents else Path()
        for name in includes:
            self.add_file(*_find(name.replace("\\", "/"), folder, f"{shown}: include: "), parents)
        self._merge(self.source.tables, tables, shown, ())
        return self.source

    def _merge(self, merged: dict[str, Any], tables: dict[str, Any], shown: str, prefix: Key) -> None:
        """Later tables win, key by key."""
        if prefix[-1:] == ("objective",) and tables.keys() & {"minimize", "maximize"}:
            merged.pop("minimize", None)
            merged.pop("maximize", None)
        for name, value in tables.items():
            self.source.files[(*prefix, name)] = shown
            if isinstance(value, dict):
                if not isinstance(merged.get(name), dict):
                    merged[name] = {}
                self._merge(merged[name], value, shown, (*prefix, name))
            else:
                merged[name] = value

    def _read(self, path: Path, shown: str) -> bytes:
        try:
            with path.open("rb") as file:
                data = file.read(self._bytes_left + 1)
        except OSError as error:
            raise InputError(f"{shown}: cannot be read ({error.strerror}). Check its permissions.") from None
        self._bytes_left -= len(data)
        self._files_left -= 1
        if self._bytes_left < 0 or self._files_left < 0:
            raise InputError(
                f"{shown}: too large. An application and its includes may hold {MAX_BYTES // 10**6} MB "
                f"in {MAX_FILES} files. Check that this is the right file."
            )
        return data


def _decode(data: bytes, shown: str) -> tuple[str, str | None]:
    """The text, and a warning if its code page had to be guessed."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text, warning = data.decode(encoding or "utf-8"), None
    except UnicodeDecodeError as error:
        if encoding or b"\0" in data:
            raise InputError(f"{shown}: it is not a text file. Save it as plain text in UTF-8.") from None
        text = data.decode("cp1252", errors="replace")
        line = data.count(b"\n", 0, error.start) + 1
        warning = (
            f"{shown}: line {line} is not UTF-8, so the file was read as Windows-1252. "
            "Save it as UTF-8 if names or units look wrong."
        )
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\N{NO-BREAK SPACE}", " ")
    return text.replace("\r\n", "\n").replace("\r", "\n"), warning


def _variable_names(tables: dict[str, Any]) -> Iterator[str]:
    """The tables have not been checked yet, so they may have any shape."""
    subsystems = tables.get("subsystems")
    for unit in (tables, *(subsystems.values() if isinstance(subsystems, dict) else ())):
        for table in VARIABLE_TABLES:
            if isinstance(unit, dict) and isinstance(unit.get(table), dict):
                yield from unit[table]


def _parse(text: str, shown: str, is_guessed: bool) -> dict[str, Any]:
    if _DEEP_KEY.search(text):
        raise InputError(f"{shown}: {_TOO_DEEP}")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{shown}: {_TOO_DEEP}") from None
    except ValueError as error:
        raise InputError(f"{shown}: {_explain_syntax(str(error), text, is_guessed)}") from None


def _explain_syntax(message: str, text: str, is_guessed: bool) -> str:
    lines = text.rstrip("\n").split("\n")
    place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)$", message)
    if not place:
        return f"{excerpt(message)}. Correct the TOML."
    number = min(int(place[1] or len(lines)), len(lines))
    cause, line = message[: place.start()], lines[number - 1]
    if is_guessed and not line.isascii():
        # Read in the wrong code page, the bytes of a letter can pass for a backslash or a curly quote.
        return f"line {number}: it {_NOT_UTF_8}"
    if re.search("overwrite|twice|Duplicate", cause):
        cause, remedy = "This name is given twice", "Remove or rename one of them."
    elif line.lstrip().startswith("```"):
        remedy = "Remove the ``` lines that came with the copied text."
    elif re.search("[\u2018\u2019\u201c\u201d]", line):
        remedy = 'Replace the curly quotes with straight ones (").'
    elif re.search(r"=\s*[+-]?\d+,\d", line):
        remedy = "Write decimals with a point, as in 0.5."
    elif re.search(r"=\s*[+-]?(\.\d|\d+\.(?!\d))", line):
        remedy = "Put a digit on each side of the decimal point, as in 0.5 or 2.0."
    elif "\\" in line:
        remedy = "Write paths with / between folders."
    elif not line.partition("=")[0].isascii():
        remedy = "Put a name with accents in double quotes."
    else:
        remedy = "Check the brackets and commas, and put expressions and durations in double quotes."
    if _MAY_HOLD_PASSWORD.search(line) or _PASSWORD_RUNS_ON.search("\n".join(lines[:number])):
        return f"line {number}: this is not valid TOML. It may hold a password, so it is not shown. {remedy}"
    return f"line {number}: {excerpt(cause)}, in `{excerpt(line)}`. {remedy}"


def _gives_password(key: Key, value: object) -> bool:
    """In any table, since a line may land under the wrong heading."""
    name = str(key[-1]).lower() if key else ""
    is_url = isinstance(value, str) and (name == "url" or value.lstrip().lower().startswith("opc.tcp:"))
    return name == "password" or (is_url and "@" in str(value))


def _plain(value: Any, shown: str, key: Key) -> Any:
    """A copy made of JSON's types alone, with accented letters in one Unicode spelling."""
    if len(key) > MAX_NESTING:
        raise InputError(f"{shown}: {dotted(key[:3])}: {_TOO_DEEP}")
    if _gives_password(key, value):
        raise InputError(
            f"{shown}: {dotted(key)}: a password does not belong here, because the application is stored in "
            "every journal. Remove it, and give [connector] user, with password_env (the name of an "
            "environment variable) or password_file."
        )
    if key[1:] and key[-1] == "include" and isinstance(value, list):
        remedy = "Move it above the first [heading]."
        raise InputError(f"{shown}: {dotted(key)}: it has landed in a table. {remedy}")
    if isinstance(value, Mapping):
        names = [unicodedata.normalize("NFC", str(name)) for name in value]
        if len(set(names)) < len(names):
            twice = next(name for name in names if names.count(name) > 1)
            raise InputError(f"{shown}: {dotted((*key, twice))}: this name is given twice. Remove one.")
        items = zip(names, value.values(), strict=True)
        return {name: _plain(item, shown, (*key, name)) for name, item in items if item is not None}
    if isinstance(value, list | tuple):
        return [_plain(item, shown, (*key, index)) for index, item in enumerate(value)]
    if isinstance(value, bool):
        return value
    if isinstance(value, numbers.Real):
        return int(value) if isinstance(value, numbers.Integral) else float(value)
    return unicodedata.normalize("NFC", str(value))
