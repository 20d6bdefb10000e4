"""The building blocks of the file's schema, and validation that speaks in the file's own keys."""

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, ClassVar, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    WithJsonSchema,
    model_validator,
)
from pydantic_core import ErrorDetails, PydanticCustomError

from rto.config.durations import parse_duration, parse_rate
from rto.errors import InputError, excerpt, listed, raise_mistakes, suggestion

Key = tuple[str | int, ...]
Mistake = tuple[Key, str]  # where in the file, and the cause with its remedy


@dataclass(frozen=True)
class Origins:
    """Which file each key came from."""

    main: str
    files: Mapping[Key, str] = field(default_factory=dict)

    def locate(self, key: Key) -> str:
        """The start of a message about that key, such as `app.toml: setpoints.feed`."""
        prefixes = (key[:length] for length in range(len(key), 0, -1))
        file = next((self.files[prefix] for prefix in prefixes if prefix in self.files), self.main)
        return f"{file}: {dotted(key)}" if key else file

    def error(self, key: Key, cause: str) -> InputError:
        return InputError(f"{self.locate(key)}: {cause}")

    def refuse(self, mistakes: Iterable[Mistake]) -> None:
        """Raises one InputError for them all, if there are any."""
        raise_mistakes([f"{self.locate(key)}: {cause}" for key, cause in mistakes])

    def path(self, key: Key, name: str) -> Path:
        """A path is relative to the file that gives it."""
        folder = Path(self.files.get(key, self.main)).parent
        # Path.expanduser would raise for an unknown user.
        return folder / os.path.expanduser(name.replace("\\", "/"))  # noqa: PTH111


def dotted(key: Key) -> str:
    """`plant.events[1].at`; list entries count from 1."""
    parts = (f"[{part + 1}]" if isinstance(part, int) else f".{excerpt(part)}" for part in key)
    return "".join(parts).removeprefix(".")


def _bound(value: object) -> float:
    if isinstance(value, str):
        raise ValueError("is text, not a number. Write a number without quotes or a unit, as in 0.5.")
    if isinstance(value, bool) or not isinstance(value, int | float) or value != value:
        raise ValueError("is not a number. Write one such as 0.5 or 1e-3.")
    if isinstance(value, int) and abs(value) > 1e300:
        raise ValueError("is too large. Keep it below 1e300.")
    return float(value)


def _number(value: object) -> float:
    number = _bound(value)
    if math.isinf(number):
        raise ValueError("is not finite. Write a number such as 0.5 or 1e-3.")
    return number


def _time(value: object) -> object:
    seconds = math.inf if value == math.inf else parse_duration(value)
    return value if isinstance(value, str) else seconds


def _speed(value: object) -> object:
    if (rate := parse_rate(value)) <= 0:
        raise ValueError("is not above zero. Give the greatest change in a unit of time, up or down.")
    return value if isinstance(value, str) else rate


def _formula(value: object) -> object:
    return repr(_number(value)) if isinstance(value, int | float) else value


def _one_line(value: object) -> object:
    return "".join(c if c.isprintable() else " " for c in value).strip() if isinstance(value, str) else value


_NUMBER_OR_TEXT = WithJsonSchema({"type": ["number", "string"]})
Bound = Annotated[float, BeforeValidator(_bound)]
Number = Annotated[float, BeforeValidator(_number)]
Positive = Annotated[float, Field(gt=0), BeforeValidator(_number)]
NonNegative = Annotated[float, Field(ge=0), BeforeValidator(_number)]
Fraction = Annotated[float, Field(gt=0, le=1), BeforeValidator(_number)]
Duration = Annotated[float, BeforeValidator(parse_duration), _NUMBER_OR_TEXT]
Period = Annotated[float, Field(gt=0), BeforeValidator(parse_duration), _NUMBER_OR_TEXT]
Rate = Annotated[float, BeforeValidator(parse_rate), _NUMBER_OR_TEXT]
PositiveRate = Annotated[float, Field(gt=0), BeforeValidator(parse_rate), _NUMBER_OR_TEXT]
# In a horizon, a bare number is in the horizon's unit of time, so text is kept until that is known.
Time = Annotated[float | str, BeforeValidator(_time), _NUMBER_OR_TEXT]
Speed = Annotated[float | str, BeforeValidator(_speed), _NUMBER_OR_TEXT]
FormulaText = Annotated[str, BeforeValidator(_formula), _NUMBER_OR_TEXT]
Label = Annotated[str, Field(max_length=200), BeforeValidator(_one_line)]


class Table(BaseModel):
    """A table of the application file. Unknown keys are errors that suggest the nearest key."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    # The key that a bare value stands for, as in `gain = 2`.
    shorthand: ClassVar[str | None] = None

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, value: object) -> object:
        value = cls.expand(value)
        if isinstance(value, dict) and cls.model_config["extra"] == "forbid":
            for key in value:
                if key not in cls.model_fields:
                    keys = cls.model_fields
                    hint = suggestion(key, keys, f"The keys here are {listed(keys, 20)}.")
                    raise PydanticCustomError("unknown_key", "{hint}", {"hint": hint, "key": key})
        return value

    @classmethod
    def expand(cls, value: object) -> object:
        """The table that a bare value stands for."""
        return {cls.shorthand: value} if cls.shorthand and not isinstance(value, dict | Table) else value

    @classmethod
    def __get_pydantic_json_schema__(cls, core_schema: Any, handler: Any) -> dict[str, Any]:
        schema: dict[str, Any] = handler(core_schema)
        if cls.shorthand:
            table = handler.resolve_ref_schema(schema)
            takes_text = cls.shorthand in ("expression", "read", "exactly")
            table["type"] = ["object", "number", "string"] if takes_text else ["object", "number"]
        return schema


class Entry(Table):
    """One named entry of a model table."""

    unit: Label = ""


TableT = TypeVar("TableT", bound=Table)


def validate(table: type[TableT], value: object, origins: Origins, key: Key = ()) -> TableT:
    """Check `value` against a table's schema. Raises InputError listing every mistake."""
    try:
        return table.model_validate(value)
    except ValidationError as error:
        details = error.errors(include_url=False)
    origins.refuse(_describe(detail, value, key) for detail in details)
    raise AssertionError("a validation error always has details")


def _describe(detail: ErrorDetails, root: object, prefix: Key) -> Mistake:
    context = detail.get("ctx", {})
    key = (*prefix, *_as_written(detail["loc"], root))
    value = detail["input"]
    shown = _show(value)
    match detail["type"]:
        case "unknown_key":
            key, cause = (*key, context["key"]), f"unknown key. {context['hint']}"
        case "missing":
            cause = f"the key '{detail['loc'][-1]}' is missing. Add it."
        case "whole_table":
            cause = detail["msg"]
        case "value_error":
            cause = f"{shown} {context['error']}"
        case "literal_error":
            choices = [choice.strip(" '") for choice in context["expected"].replace(" or ", ",").split(",")]
            remedy = suggestion(str(value), choices, f"Use {context['expected']}.")
            cause = f"{shown} is not one of the choices. {remedy}"
        case "model_type" | "dict_type":
            cause = f"{shown} is not a table. Write it as {{ key = value }} or under a [heading]."
        case "list_type":
            cause = f"{shown} is not a list. Write it in [brackets], or as [[{dotted(key)}]] tables."
        case "string_type":
            cause = f"{shown} is not text. Put it in double quotes."
        case "bool_type" | "bool_parsing":
            cause = f"{shown} is neither true nor false. Write one of those, without quotes."
        case _:
            cause = f"{shown} is not allowed. {detail['msg'].replace('Input should', 'It must')}."
    return key, cause


def mistake_in_table(message: str) -> PydanticCustomError:
    """An error about several keys of one table, for its validator to raise."""
    return PydanticCustomError("whole_table", "{message}", {"message": message})


def _as_written(location: tuple[Any, ...], root: Any) -> Key:
    """Drop the parts of a location that the user did not write, such as a shorthand's key."""
    for depth, part in enumerate(location):
        if not (isinstance(part, int) if isinstance(root, list) else isinstance(root, dict) and part in root):
            return location[:depth]
        root = root[part]
    return location


def _show(value: object) -> str:
    if isinstance(value, dict | list):
        return "this table" if isinstance(value, dict) else "this list"
    if isinstance(value, int) and abs(value) > 1e30:
        return "this number"
    return f'"{excerpt(value)}"' if isinstance(value, str) else excerpt(str(value)).lower()
