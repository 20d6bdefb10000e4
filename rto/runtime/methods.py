"""The steady and the dynamic methods together. The dynamic ones are slow to import, so that waits."""

from rto.errors import InputError, raise_mistakes
from rto.model.application import Compiled
from rto.model.method_choice import AUTO, BATCH_TO_BATCH, RECEDING_HORIZON, known_method
from rto.steady import catalogue as steady

_IN_THE_LOOP = {
    RECEDING_HORIZON: (
        "Estimates the states, plans the horizon and sends its first piece, again and again",
        "Fikar 3, with a moving-horizon estimator",
    ),
    BATCH_TO_BATCH: (
        "Learns the model's errors from each batch, and corrects the next recipe",
        "ISOPE's condition, on trajectories",
    ),
}


def describe_methods() -> list[dict[str, str]]:
    from rto.dynamic import catalogue as dynamic

    auto = "The best all-round method: learned-correction, or with [horizon] collocation"
    rows = [{"name": AUTO, "description": auto, "source": "", "for": "both"}]
    for kind, methods in (("steady", steady.METHODS), ("horizon", dynamic.METHODS)):
        rows += [
            {"name": n, "description": m.summary, "source": m.source, "for": kind} for n, m in methods.items()
        ]
    return rows + [
        {"name": name, "description": summary, "source": source, "for": "loop"}
        for name, (summary, source) in _IN_THE_LOOP.items()
    ]


def method_in_the_loop(application: Compiled, name: str | None) -> tuple[str, str]:
    """For a run with a horizon: auto, a steady method or one of the loop's own, and where it was named."""
    settings, locate = application.file.optimizer, application.origins.locate
    in_file, where = settings.method, locate(("optimizer", "method"))
    if in_file in _IN_THE_LOOP:
        raise_mistakes(
            [
                f"{locate(('optimizer', key))}: {in_file} has no options here. Remove it."
                for key in settings.model_extra or {}
            ]
        )
    elif in_file not in steady.METHODS:
        if in_file != AUTO or settings.model_extra:
            from rto.dynamic import catalogue as dynamic

            dynamic.choose_method(application, None)  # it serves `rto solve`, but a mistake is still one
        in_file = AUTO
    wanted, where = (in_file, where) if name is None else (name, "method")
    own = BATCH_TO_BATCH if application.file.batches else RECEDING_HORIZON
    if wanted not in (AUTO, own, *steady.METHODS):
        known_method(wanted, where, [row["name"] for row in describe_methods()])
        raise InputError(f"{where}: {wanted} cannot run this application. Use auto or {own}.")
    return wanted, where


def refuse_dynamic_method(application: Compiled, name: str | None) -> None:
    in_file = application.origins.locate(("optimizer", "method")), application.file.optimizer.method
    for where, method in (in_file, ("method", name)):
        if method in (None, AUTO, *steady.METHODS):
            continue
        from rto.dynamic import catalogue as dynamic

        if method in (*dynamic.METHODS, *_IN_THE_LOOP):
            raise InputError(f"{where}: {method} plans a trajectory. Add a [horizon] table, or use auto.")
