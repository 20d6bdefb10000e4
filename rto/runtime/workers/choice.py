"""Where a job was asked to run."""

from rto.errors import InputError, checked_count


def checked_workers(workers: int | None, scheduler: str | None) -> int | None:
    if workers is not None and scheduler is not None:
        raise InputError("workers: a cluster has its own. Give either workers or a scheduler.")
    return checked_count("workers", workers, 10**4)
