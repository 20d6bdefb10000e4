"""The words and shapes by which cells and headings are recognised."""

import re
import unicodedata
from collections.abc import Mapping
from functools import lru_cache
from typing import TypeVar

Meaning = TypeVar("Meaning")

UNCALCULATED = "formula without a value"


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


def by_word(spellings: Mapping[Meaning, str]) -> dict[str, Meaning]:
    """The meaning of each word, from the words for each meaning."""
    return {word: meaning for meaning, words in spellings.items() for word in words.split()}


# Headings are compared in the form that `normalised` gives them.
DATE_WORDS = _words(
    "timestamp timestamps datetime dateandtime date tstamp ts stamp timestring iptrendtime sourcetimestamp "
    "datum zeitstempel datumzeit datumuhrzeit horodatage dateheure fecha fechahora data dataora datahora "
    "дата 日期 日時 epoch unix unixtime epochtime utc timeutc utctime localtime"
)
TIME_WORDS = DATE_WORDS + _words(
    "time times elapsed elapsedtime timeelapsed reltime relativetime simtime timeofday zeit uhrzeit "
    "temps heure tiempo hora tempo ora tijd tid aika czas cas время 时间 時刻 時間"
)
TAG_WORDS = _words(
    "tagname tag tagpath varname name path variable variablename point pointname pipoint signal sensor item "
    "itemid nodeid attribute channel parameter tagid messstelle variablenname"
)
# In order of preference, where a file has several.
VALUE_WORDS = _words(
    "value varvalue iptrendvalue floatvalue realvalue intvalue vvalue values val valuey reading result "
    "wert messwert valeur valor valore waarde значение"
)
QUALITY_WORDS = _words(
    "quality opcquality qualitydetail qualitycode dataquality status statuscode validity valid dataintegrity "
    "iptrendqstatus iptrendqlevel qstatus qlevel qual flag questionable good isgood "
    "qualitat qualite calidad qualita gultigkeit"
)
UNIT_WORDS = _words("unit units uom engunits engineeringunits eu einheit unite unidad unita")
_HEADINGS = {
    "time": TIME_WORDS,
    "tag": TAG_WORDS,
    "value": VALUE_WORDS,
    "quality": QUALITY_WORDS,
    "unit": UNIT_WORDS,
}
ROLES = {word: role for role, words in _HEADINGS.items() for word in words}
SECONDS_PER = by_word(
    {
        1e-6: "us μs",
        1e-3: "ms msec millis milliseconds",
        1.0: "s sec secs second seconds sek sekunden",
        60.0: "min mins minute minutes minuten",
        3600.0: "h hr hrs hour hours std stunden heures",
        86400.0: "d day days tage jours",
    }
)
_MONTH_NAMES = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz maerz mrz mars marzo marco maart mrt marts",
    "april avril abril aprile",
    "may mai mayo maggio maio mei maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus augusti",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro desember",
)
MONTHS = {
    name[:length]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"  # June or July
}

_ONE_UNIT = (
    r"(?:[°º] ?[CFK]?|℃|deg\.? ?[CFK]?|%|‰"
    r"|[kMmµμcdnhG]?(?:g|m|[lL]|Pa|W|Wh|J|V|A|N|S|Hz|mol|bar[ag]?|s)|K|C|F"
    r"|[NS]m|t|h|hr|d|min|sec|psi[ag]?|atm|rpm|pp[mb]|lbs?|gal|gpm|bbl|ft|pH|cP|BTU"
    r"|[$€£]|EUR|USD|wt ?%|vol ?%)"
    r"\^?[23²³]?"
)
_UNIT = re.compile(rf"(?:1/)?{_ONE_UNIT}(?: ?[/*·] ?{_ONE_UNIT}){{0,3}}")
_NUMBER = re.compile(r"[-+\u2212(]?[$€£]?(?:\d[\d.,'\u2019\s]*|[.,]\d+)(?:[eE][-+]?\d+)?[-)]?\s?(\D.{0,11})?")
_PLAIN_NUMBER = re.compile(r"-?\d*(?:[.,]\d*)?")
_IN_PLACE_OF_A_NUMBER = re.compile(
    r"on|off|true|false|nan|null|bad( input)?|no data|i/o timeout|\w+ fail(ed)?|#n/a|#[a-z/0]+[!?]",
    re.IGNORECASE,
)
_CLOCK = re.compile(r"(?<![\d:])\d+:\d\d(?!\d)")
_DATE = re.compile(
    r"(?:\w+\.?,? )?(?:\d{4}([-/.]) ?\d\d?\1 ?\d\d?|\d\d?([-/.]) ?\d\d?\2 ?(?:\d{4}|\d\d))(?:[\sT_,].*|Z|\.)?"
    r"|\d{4}[年년].*|\d{8}[T _]\d{4,6}Z?"
)
_LETTERS = re.compile(r"[^\W\d_]+")


def unaccented(text: str) -> str:
    return "".join(c for c in unicodedata.normalize("NFKD", text) if not "\u0300" <= c <= "\u036f").casefold()


@lru_cache(maxsize=2**16)
def normalised(name: str) -> str:
    """Without case, accents and spacing. A break between digits stays: T1.1 is not T11."""
    spaced = re.sub(r"[\s_.:/\\\-\u2010-\u2015\u200b]+", " ", unaccented(name))
    return unicodedata.normalize("NFC", re.sub(r"(?<!\d) | (?!\d)", "", spaced))


def is_unit(text: str) -> bool:
    return bool(_UNIT.fullmatch(text))


@lru_cache(maxsize=2**14)
def is_number(cell: str) -> bool:
    match = _NUMBER.fullmatch(cell) if len(cell) < 50 else None
    return match is not None and (not match[1] or is_unit(match[1])) and not _DATE.fullmatch(cell)


def is_reading(cell: str) -> bool:
    """A number, or what a historian writes in the place of one."""
    return is_number(cell) or bool(_IN_PLACE_OF_A_NUMBER.fullmatch(cell))


def is_date(cell: str) -> bool:
    if len(cell) > 80:
        return False
    if _DATE.fullmatch(cell):
        return not re.search(r"[;|\t]", cell)
    if len(re.findall(r"\d+", cell)) < 2:
        return False
    names_a_month = any(word in MONTHS for word in _LETTERS.findall(unaccented(cell))[:2])
    return names_a_month and bool(re.match(r"(\w+\.?,? )?(\d|\w+\.?[ /-]\d)", cell))


def is_time(cell: str) -> bool:
    """A date, a time of day, or both."""
    if _PLAIN_NUMBER.fullmatch(cell):
        return False
    clock = _CLOCK.search(cell) if len(cell) <= 80 else None
    starts_with_clock = clock is not None and (cell[0].isdigit() or clock.start() <= 3)
    return is_date(cell) or (starts_with_clock and ";" not in cell)
