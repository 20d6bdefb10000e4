"""Check the method that [optimizer] names, and the keys that belong to it."""

from collections.abc import Collection, Mapping

from rto.config.tables import TableT, validate
from rto.errors import InputError, excerpt, listed, raise_mistakes, suggestion
from rto.model.application import Compiled

AUTO = "auto"
RECEDING_HORIZON, BATCH_TO_BATCH = "receding-horizon", "batch-to-batch"


def known_method(name: str, where: str, methods: Collection[str]) -> str:
    if name not in methods:
        hint = suggestion(name, [AUTO, *methods], "`rto methods` lists them.")
        raise InputError(f"{where}: there is no method '{excerpt(name)}'. {hint}")
    return name


def options_of(
    application: Compiled,
    tables: Mapping[str, type[TableT]],
    in_file: str,
    chosen: str,
    near: Collection[str] = (),
) -> TableT:
    """The file's keys must suit the file's method. The `chosen` one takes those that it has too."""
    settings, origins = application.file.optimizer, application.origins
    given = settings.model_extra or {}
    known = [*type(settings).model_fields, *tables[in_file].model_fields]

    def remedy(key: str) -> str:
        if owners := [name for name, table in tables.items() if key in table.model_fields]:
            return f"It is an option of {listed(owners)}: name that as `method`, or remove the key."
        return suggestion(key, [*known, *near], f"{settings.method} takes {listed(known)}.")

    raise_mistakes(
        [
            f"{origins.locate(('optimizer', key))}: unknown key for this method. {remedy(key)}"
            for key in given
            if key not in known
        ]
    )
    kept = {key: value for key, value in given.items() if key in tables[chosen].model_fields}
    return validate(tables[chosen], kept, origins, ("optimizer",))
