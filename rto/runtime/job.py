"""A run that has passed every check that needs no plant."""

import re
import secrets
from collections.abc import Sequence
from contextlib import closing
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from connectors import Connector
from connectors.playback import Playback
from rto.config.durations import duration_argument
from rto.errors import InputError
from rto.journal.reader import JournalReader
from rto.journal.schema import is_blank, open_for_reading, reporting_failures
from rto.model.application import Compiled, compiled
from rto.records.run import AUTO, Orders, Run
from rto.runtime.assembly import Assembly, assemble
from rto.runtime.catalogue import METHODS
from rto.runtime.connecting import build_connector
from rto.runtime.history.warm_start import WarmStartData, read_warm_start
from rto.runtime.operator.orders import apply_orders, describe_orders, orders_in_force
from rto.runtime.resume import application_of, incompatible_changes
from rto.runtime.simulated_plant import build_simulator, checked_seed
from rto.runtime.timekeeper import Pace
from rto.runtime.warnings import warnings_about
from rto.runtime.watcher import Progress, silently

if TYPE_CHECKING:
    from rto.runtime.workers.pool import WorkerPool
    from rto.steady.coordination.subproblems import PoolFactory


def new_journal_path(application: Compiled) -> Path:
    """In `runs/`, by the application's name and the time."""
    name = re.sub(r"\W+", "-", application.name.lower()).strip("-")[:60] or "run"
    # The random part keeps apart two runs that start in the same second.
    return Path("runs", f"{name}-{datetime.now():%Y%m%d-%H%M%S}-{secrets.token_hex(2)}.sqlite")


class Job:
    """The arguments are those of `rto.run`, and `until` is kept in seconds. Raises InputError.

    `speed` is in simulated seconds per real second. `filed` is the application without the orders.
    """

    def __init__(
        self,
        application: Compiled,
        method: str | None,
        seed: int | None,
        moves: int | None,
        until: float | str | None,
        journal: Path | None,
        connector: Connector | None = None,
        workers: int | None = None,
        scheduler: str | None = None,
        warm_start: Sequence[Path] = (),
        on_progress: Progress = silently,
        *,
        speed: float | None = None,
        has_console: bool = False,
    ) -> None:
        is_custom = connector is not None and not isinstance(connector, Playback)
        self.filed = application = application.on_custom_connector() if is_custom else application
        self.path = journal or (new_journal_path(application) if application.capabilities.is_real else None)
        if moves is not None and not 0 <= moves < 2**63:
            raise InputError(f"moves: {moves} cannot be a count of moves. Give zero or more.")
        self.until = duration_argument("until", until)
        self.moves, self._method = moves, method
        self.earlier_runs = runs = _runs_in(self.path)
        last = runs[-1] if runs else None
        self.orders = orders_in_force(last.orders, application) if last else Orders()
        self.application = application = apply_orders(self.orders, application)
        if speed is not None and not application.simulated:
            raise InputError("speed: only the built-in simulator can be paced. Leave it out.")
        has_console &= application.simulated
        self.pace = Pace(speed, has_console, goes_on=has_console and moves is None and until is None)
        self.seed = checked_seed(seed if seed is not None else last.seed if last else 0)
        self.pool, self._pools = _pool(workers, scheduler)
        self.assembly = self._assemble(application, last.method if last else None)
        name = self.assembly.method_name
        if self.pool and not METHODS[name].is_hierarchical:
            raise InputError(
                f"{'scheduler' if workers is None else 'workers'}: {name} has no units to share out. "
                "Leave this out, or choose a hierarchical method such as isope-augmented."
            )
        self.predecessor = self._predecessor(last) if last else None
        # A simulated plant stays as it was built, whatever a later file says.
        self.first_application = application_of(runs[0]) if runs and application.simulated else application
        self.simulator = build_simulator(self.first_application, self.seed) if application.simulated else None
        self.connector = connector or self.simulator or build_connector(application)
        self.warnings = warnings_about(self.assembly)
        if orders := describe_orders(self.orders):
            self.warnings += [f"{self.path}: by the operator's orders, {orders}. The console can lift them."]
        # A journal that is resumed has its own.
        self.past = WarmStartData() if runs else read_warm_start(self.assembly, warm_start, on_progress)
        self.warnings += self.past.warnings
        if runs and warm_start:
            file = warm_start[0]
            self.warnings.append(f"{file}: it is not read, since only a new journal takes a warm start.")

    def record(self, assembly: Assembly, orders: Orders) -> Run:
        application = assembly.application
        return Run(
            application=dict(application.tables),
            source=application.origins.main,
            method=assembly.method_name,
            mode=application.mode,
            connector=application.connector_kind,
            seed=self.seed,
            move_limit=self.moves,
            orders=orders,
        )

    def reread(self) -> Compiled:
        """The file as it is now. Raises InputError."""
        was, name = self.application, self.application.origins.main
        if was.path is None:
            raise InputError(f"{name}: it was built in Python, so there is no file to read again.")
        application = compiled(was.path)
        return application.on_custom_connector() if was.is_on_custom_connector else application

    def successor(self, filed: Compiled, orders: Orders) -> Assembly:
        """Raises InputError if this job cannot go on with that application."""
        was, application = self.application, apply_orders(orders, filed)
        assembly = self._assemble(application, self.assembly.method_name)
        before, after = self.record(self.assembly, self.orders), self.record(assembly, orders)
        if changed := incompatible_changes(before, was, after, application):
            raise InputError(
                f"{was.origins.main}: a run cannot go on with another {changed}. "
                "Undo the change, or start again with a new journal."
            )
        return assembly

    def _predecessor(self, last: Run) -> Assembly:
        """That of the journal's last run. Raises InputError if this job cannot resume it."""
        was, now = application_of(last), self.record(self.assembly, self.orders)
        if changed := incompatible_changes(last, was, now, self.application):
            raise InputError(
                f"{self.path}: this journal was made with another {changed}, so it cannot be resumed. "
                "Undo the change, or give a new journal."
            )
        return self.assembly if now.is_like(last) else assemble(was, last.method)

    def _assemble(self, application: Compiled, method_so_far: str | None) -> Assembly:
        # A journal keeps its method, whatever `auto` would pick today.
        is_auto = (self._method or application.file.optimizer.method) == AUTO
        return assemble(application, (is_auto and method_so_far) or self._method, self._pools)


def _pool(workers: int | None, scheduler: str | None) -> "tuple[WorkerPool | None, PoolFactory | None]":
    if workers is None and scheduler is None:
        return None, None
    from rto.runtime.workers.pool import RemoteSubproblems, WorkerPool  # slow to import

    pool = WorkerPool(workers, scheduler)
    return pool, partial(RemoteSubproblems, pool)


def _runs_in(path: Path | None) -> list[Run]:
    if path is not None and path.is_dir():
        raise InputError(f"{path}: this is a folder. Give the journal a file name, such as run.sqlite.")
    if path is None or not path.is_file():
        return []
    with closing(open_for_reading(path, may_be_blank=True)) as connection, reporting_failures(path):
        return [] if is_blank(connection) else list(JournalReader(connection).runs().values())
