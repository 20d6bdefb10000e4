"""The methods to compare, with their options, each as a whole application on the simulator."""

import tomllib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from rto.config.files import Source
from rto.config.tables import Origins, validate
from rto.errors import InputError, excerpt
from rto.model.application import Compiled
from rto.runtime.assembly import SteadyAssembly
from rto.runtime.catalogue import STEADY, choose_steady_method
from rto.runtime.warnings import warnings_about

_FORM = "Write a name from `rto methods`, then any options, as in isope:gradient=central,gain=0.5."


@dataclass(frozen=True)
class Variant:
    """`source` needs no file, so it can be sent to another machine."""

    label: str
    source: Source


def on_the_simulator(application: Compiled) -> Source:
    """In closed loop, and without the address or the login of any real plant."""
    tables = dict(application.tables)
    has_handshake = application.file.connector.handshake is not None
    tables["connector"] = {"kind": "simulator"} | ({"handshake": {}} if has_handshake else {})
    tables["optimizer"] = {**tables.get("optimizer", {}), "mode": "closed-loop"}
    return Source(application.origins.main, tables, dict(application.origins.files), application.warnings)


def choose_variants(source: Source, wanted: Iterable[str] | None) -> tuple[list[Variant], list[str]]:
    """Those that are wanted, or else each central method that suits the application; and any warnings."""
    if (application := Compiled(source)).uses_mhe:
        raise InputError(
            f"{source.main}: methods are compared from one steady state to the next. "
            "Remove [horizon], [transitions] and [estimator], or use `rto run` with each method."
        )
    as_filed = SteadyAssembly(application, None)
    variants, warnings = [], []
    usual = [name for name, listing in STEADY.items() if not listing.is_hierarchical]
    for label in usual if wanted is None else _labels(wanted):
        try:
            variant = _variant(label, source, as_filed)
            assembly = SteadyAssembly(Compiled(variant.source), None)
        except InputError as error:
            if wanted is not None:
                raise
            warnings.append(f"{label} is left out. {error}")
        else:
            variants.append(variant)
            warnings += warnings_about(assembly)
    if not variants:
        raise InputError(f"method: none is named. {_FORM}")
    return variants, list(dict.fromkeys(warnings))


def _labels(wanted: Iterable[str]) -> list[str]:
    """A comma starts another method, unless an option follows it."""
    labels: list[str] = []
    for text in wanted:
        for index, piece in enumerate("".join(str(text).split()).split(",")):
            if index and "=" in piece.partition(":")[0]:
                labels[-1] += f",{piece}"
            else:
                labels.append(piece)
    return [label for label in dict.fromkeys(labels) if label]


def _variant(label: str, source: Source, as_filed: SteadyAssembly) -> Variant:
    name, given = _parse(label)
    method, _ = choose_steady_method(as_filed.application, name)
    options = STEADY[method].options
    # As for `rto run --method`, the file's options hold for every method that has them.
    kept = {key: value for key, value in source.tables["optimizer"].items() if key in options.model_fields}
    validate(options, kept | given, Origins(f"method {excerpt(label)}"))
    optimizer = {"method": method, "mode": "closed-loop", **kept, **given}
    return Variant(label, replace(source, tables=source.tables | {"optimizer": optimizer}))


def _parse(label: str) -> tuple[str, dict[str, Any]]:
    name, _, rest = label.partition(":")
    pairs = [piece.partition("=") for piece in rest.replace(":", ",").split(",") if piece]
    if "=" in name or not all(key and value for key, _, value in pairs):
        raise InputError(f"method: '{excerpt(label)}' cannot be read. {_FORM}")
    options = {key: _value(value) for key, _, value in pairs}
    if len(options) < len(pairs):
        raise InputError(
            f"method: '{excerpt(label)}' gives an option twice. Name the method again for each variant."
        )
    return name, options


def _value(text: str) -> Any:
    """As the file would read it, except that text needs no quotes."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        try:
            return float(text)
        except ValueError:
            return text
