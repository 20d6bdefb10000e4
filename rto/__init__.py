"""A real-time optimiser for process plants. docs/python.md describes this interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rto.errors import InputError, RtoError
from rto.version import __version__

if TYPE_CHECKING:
    from rto.jobs.check import check
    from rto.jobs.comparison.compare import compare
    from rto.jobs.comparison.scores import CompareResult
    from rto.jobs.explain import Explanation, explain
    from rto.jobs.history.backtest import backtest
    from rto.jobs.history.estimate import estimate
    from rto.jobs.history.results import BacktestResult, EstimateResult
    from rto.jobs.optimize import optimize
    from rto.jobs.replay import replay
    from rto.jobs.run import run
    from rto.jobs.trajectory.planner import Planner
    from rto.journal.export import read_journal
    from rto.model.application import Application, load
    from rto.records.results import CheckResult, ReplayResult, RunResult, Solution, Trajectory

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
        ["CheckResult", "ReplayResult", "RunResult", "Solution", "Trajectory"], "records.results"
    ),
    "Planner": "jobs.trajectory.planner",
    **{job: f"jobs.{job}" for job in ("check", "explain", "optimize", "replay", "run")},
    "Explanation": "jobs.explain",
    **{job: f"jobs.history.{job}" for job in ("backtest", "estimate")},
    **dict.fromkeys(["BacktestResult", "EstimateResult"], "jobs.history.results"),
    "compare": "jobs.comparison.compare",
    "CompareResult": "jobs.comparison.scores",
    "read_journal": "journal.export",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"rto.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
