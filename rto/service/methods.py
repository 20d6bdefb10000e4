"""The steady and the dynamic methods together. The dynamic ones are slow to import, so that waits."""

from rto.errors import InputError
from rto.model.application import Compiled
from rto.model.method_choice import AUTO
from rto.steady import catalogue as steady


def describe_methods() -> list[dict[str, str]]:
    from rto.dynamic import catalogue as dynamic

    auto = "The best all-round method: learned-correction, or with [horizon] collocation"
    rows = [{"name": AUTO, "description": auto, "source": "", "for": "both"}]
    for kind, methods in (("steady", steady.METHODS), ("horizon", dynamic.METHODS)):
        rows += [
            {"name": n, "description": m.summary, "source": m.source, "for": kind} for n, m in methods.items()
        ]
    return rows


def refuse_dynamic_method(application: Compiled, name: str | None) -> None:
    in_file = application.origins.locate(("optimizer", "method")), application.file.optimizer.method
    for where, method in (in_file, ("method", name)):
        if method in (None, AUTO, *steady.METHODS):
            continue
        from rto.dynamic import catalogue as dynamic

        if method in dynamic.METHODS:
            raise InputError(f"{where}: {method} plans a trajectory. Add a [horizon] table, or use auto.")
