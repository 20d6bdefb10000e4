"""A real-time optimiser for process plants. docs/python.md describes this interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rto.errors import InputError, RtoError
from rto.version import __version__

if TYPE_CHECKING:
    from rto.journal.frames import read_journal
    from rto.model.application import Application, load
    from rto.service.check import check
    from rto.service.comparison.compare import compare
    from rto.service.comparison.results import CompareResult
    from rto.service.explain import Explanation, explain
    from rto.service.history.backtest import backtest
    from rto.service.history.estimate import estimate
    from rto.service.history.results import BacktestResult, EstimateResult
    from rto.service.optimize import optimize
    from rto.service.planner import Planner
    from rto.service.replay import replay
    from rto.service.results import CheckResult, ReplayResult, RunResult, Solution, Trajectory
    from rto.service.run import run

__all__ = [
    "Application",
    "BacktestResult",
    "CheckResult",
    "CompareResult",
    "EstimateResult",
    "Explanation",
    "InputError",
    "Planner",
    "ReplayResult",
    "RtoError",
    "RunResult",
    "Solution",
    "Trajectory",
    "__version__",
    "backtest",
    "check",
    "compare",
    "estimate",
    "explain",
    "load",
    "optimize",
    "read_journal",
    "replay",
    "run",
]

# Imported on first use, so that `rto --help` need not wait for CasADi.
_HOMES = {
    **dict.fromkeys(["Application", "load"], "model.application"),
    **dict.fromkeys(
        ["CheckResult", "ReplayResult", "RunResult", "Solution", "Trajectory"], "service.results"
    ),
    "Planner": "service.planner",
    **{job: f"service.{job}" for job in ("check", "explain", "optimize", "replay", "run")},
    "Explanation": "service.explain",
    **{job: f"service.history.{job}" for job in ("backtest", "estimate")},
    **dict.fromkeys(["BacktestResult", "EstimateResult"], "service.history.results"),
    "compare": "service.comparison.compare",
    "CompareResult": "service.comparison.results",
    "read_journal": "journal.frames",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"rto.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
