"""Which column or tag is which variable."""

import difflib
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache

from connectors.history.messages import HistoryError, NoTableError, listed, quoted
from connectors.history.words import is_unit, normalised

_BRACKETED = re.compile(r"(.*?\S)[\s_]*(?:\(((?:[^()]|\([^()]*\))*)\)|\[([^\[\]]*)\]|\{([^{}]*)\})")
_UNIT_BREAK = re.compile(r" in |\s*[,/]\s+|\s+|_")
_NOT_A_UNIT = re.compile(r"\d\d+|[02-9]|sp|set ?point|op|max|std|error|target", re.IGNORECASE)
_SOURCE = re.compile(r"(?:(?:nsu?=[^;]*;)?[sigb]=)?(?:\[[^\]]*\](?=.)|\\\\[^\\]+\\)?")
_VALUE_SUFFIX = re.compile(r"(?<=\S)[\s_.:|/-]+(?:value|values|valuey|val|wert)$", re.IGNORECASE)
LONGEST_NAME = 500

Keys = Callable[[str], Iterable[str]]
Tier = tuple[Keys, Keys]
Headings = Mapping[int, Sequence[str]]  # every name of each column or tag, by its place


@lru_cache(maxsize=2**16)
def split_unit(heading: str) -> tuple[str, str]:
    """`T (°C)` gives `T` and `°C`. The unit is empty if there is none."""
    if len(heading) > LONGEST_NAME:
        return heading, ""
    if match := _BRACKETED.fullmatch(heading):
        unit = (match[2] or match[3] or match[4] or "").strip()
        is_index = unit == "1" and " " not in heading
        return (heading, "") if is_index or _NOT_A_UNIT.fullmatch(unit) else (match[1], unit)
    for match in _UNIT_BREAK.finditer(heading, 1):
        unit = heading[match.end() :]
        # In C_A and T_min the ending is part of the name.
        may_be_name = len(unit) < 2 or re.fullmatch(r"min|[A-Za-z]\d", unit)
        is_plain = match[0].strip(" _") or unit == "%" or not may_be_name
        if is_plain and is_unit(unit):
            return heading[: match.start()], unit
    return heading, ""


def _tidy(name: str) -> str:
    return " ".join(unicodedata.normalize("NFC", name[:LONGEST_NAME]).split())


def _identifier(name: str) -> str:
    """Without the namespace of a node id, Ignition's provider or PI's server."""
    return _SOURCE.sub("", _tidy(name), count=1)


def bare_forms(heading: str) -> list[str]:
    name = _identifier(heading)
    without_value = _VALUE_SUFFIX.sub("", name)
    return [name, without_value, _VALUE_SUFFIX.sub("", split_unit(without_value)[0])]


def _tails(name: str) -> list[str]:
    return [normalised(name[match.end() :]) for match in re.finditer(r"[/\\|]|\.(?!\d)", name)]


def _normalised_forms(heading: str) -> list[str]:
    return [normalised(form) for form in bare_forms(heading)]


# From the surest to the least sure: the keys of a wanted name, and those of a heading.
_EXACT: list[Tier] = [
    (lambda name: [_tidy(name)], lambda heading: [_tidy(heading)]),
    (lambda name: [_identifier(name)], bare_forms),
]
_NORMALISED: list[Tier] = [
    (lambda name: [normalised(_identifier(name))], lambda heading: _normalised_forms(heading)[:1]),
    (lambda name: [normalised(_identifier(name))], _normalised_forms),
]
# One path must be the end of the other, so Area1/Flow is never Area2/Flow.
_BY_PATH: list[Tier] = [
    (lambda name: [normalised(_identifier(name))], lambda heading: _tails(bare_forms(heading)[-1])),
    (lambda name: _tails(_identifier(name)), _normalised_forms),
]
_TIERS = _EXACT + _NORMALISED + _BY_PATH


class VariableNames:
    """The wanted variables. One that has an entry in `columns` goes by that entry alone."""

    def __init__(self, wanted: Mapping[str, Sequence[str]], columns: Mapping[str, str]) -> None:
        self.explicit = {variable: columns[variable] for variable in wanted if variable in columns}
        self._names = {
            variable: [columns[variable]] if variable in columns else [variable, *others]
            for variable, others in wanted.items()
        }
        self._keys = [{key for name in self.every() for key in keys(name) if key} for keys, _ in _TIERS]

    def every(self) -> list[str]:
        return [name for names in self._names.values() for name in names]

    def knows(self, heading: str, tiers: list[Tier] = _TIERS) -> bool:
        pairs = zip(self._keys, tiers, strict=False)
        return bool(heading) and any(not known.isdisjoint(keys(heading)) for known, (_, keys) in pairs)

    def knows_loosely(self, heading: str) -> bool:
        return self.knows(heading, _EXACT + _NORMALISED)

    def knows_exactly(self, heading: str) -> bool:
        return self.knows(heading, _EXACT)

    def match(self, headings: Headings, noun: str, are_alike: Callable[[int, int], bool]) -> dict[str, int]:
        """Each variable's place among `headings`."""
        found: dict[str, int] = {}
        for variables in (list(self.explicit), [name for name in self._names if name not in self.explicit]):
            for tier in _TIERS:
                for names in (slice(1), slice(1, None)):
                    taken = set(found.values())
                    free = {place: each[names] for place, each in headings.items() if place not in taken}
                    matches = self._matches([name for name in variables if name not in found], free, tier)
                    _check_unambiguous(matches, headings, noun, tier in _EXACT, are_alike)
                    found |= {variable: places[0] for variable, places in matches.items()}
        known = [names[0] for names in headings.values()]
        has = listed(known) or "none"
        for variable, column in self.explicit.items():
            if variable not in found:
                nearest = difflib.get_close_matches(column, [name[:LONGEST_NAME] for name in known], 1, 0.5)
                hint = f"Did you mean {quoted(nearest[0])}?" if nearest else f"It has {has}."
                cause = f"The file has no {noun} {quoted(column)} for {quoted(variable)}. {hint}"
                raise NoTableError(cause, "Correct columns in [history].", "columns")
        if not found:
            cause = f"No {noun} matches any of {listed(self._names)}. The file has {has}."
            remedy = f'Say which is which, with columns = {{ variable = "{noun}" }} in [history].'
            raise NoTableError(cause, remedy, "columns")
        return {variable: found[variable] for variable in self._names if variable in found}

    def _matches(self, variables: list[str], headings: Headings, tier: Tier) -> dict[str, list[int]]:
        if not variables:
            return {}
        name_keys, heading_keys = tier
        places = defaultdict(set)
        for place, names in headings.items():
            for key in filter(None, (key for name in names for key in heading_keys(name))):
                places[key].add(place)
        matches = {}
        for variable in variables:
            for name in self._names[variable]:
                if hits := {place for key in name_keys(name) for place in places.get(key, ())}:
                    matches[variable] = sorted(hits)
                    break
        return matches


def _check_unambiguous(
    matches: Mapping[str, list[int]],
    headings: Headings,
    noun: str,
    is_exact: bool,
    are_alike: Callable[[int, int], bool],
) -> None:
    matched_by: dict[int, str] = {}
    for variable, (first, *others) in matches.items():
        earlier = matched_by.setdefault(first, variable)
        example = headings[first][0]
        if not all(are_alike(first, other) for other in others):
            names = [headings[place][0] for place in (first, *others)]
            cause = f"{quoted(variable)} could be any of the {noun}s {listed(names)}."
            example = example if names.count(example) == 1 else f"column {first + 1}"
        elif earlier != variable and not is_exact:
            cause = f"The {noun} {quoted(example)} could be {quoted(earlier)} or {quoted(variable)}."
        else:
            continue
        remedy = f"Say which, as in columns = {{ {quoted(variable)} = {quoted(example)} }} in [history]."
        raise HistoryError(cause, remedy, "columns")
