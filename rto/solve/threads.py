"""Keep linear algebra on one thread."""

from contextlib import AbstractContextManager
from functools import cache

from threadpoolctl import ThreadpoolController


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[object]:
    """Limit BLAS to one thread. Sums split among threads round differently, which would break a replay."""
    limit: AbstractContextManager[object] = _controller().limit(limits=1, user_api="blas")
    return limit
