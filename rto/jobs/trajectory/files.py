"""A trajectory as a table and as a page."""

import csv
from pathlib import Path

from rto.errors import InputError, RtoError, excerpt
from rto.jobs.pages import check_plot_path, check_writable
from rto.jobs.trajectory.plot import write_plot
from rto.journal.export import escape_formula
from rto.model.application import Compiled
from rto.records.results import Trajectory


class TrajectoryFiles:
    """The names are checked at once, so that a slip does not cost the solve."""

    def __init__(self, plot: str | Path | None, table: str | Path | None) -> None:
        self._plot = None if plot is None else check_plot_path(Path(plot))
        self._table = None if table is None else _check_table_path(Path(table))

    def refuse(self, application: Compiled) -> None:
        """For a steady problem: raises InputError if either file was asked for."""
        if self._plot or self._table:
            raise InputError(
                f"{application.origins.main}: a steady state has no trajectory to "
                f"{'plot' if self._plot else 'write'}. "
                "Add a [horizon] table, or leave the option out."
            )

    def write(self, trajectory: Trajectory, application: Compiled) -> None:
        """Nothing is written when no plan was found."""
        if self._table and trajectory.time:
            _write_table(trajectory, self._table)
        if self._plot and trajectory.time:
            write_plot(trajectory, application, self._plot)


def _check_table_path(path: Path) -> Path:
    if path.suffix.lower() != ".csv":
        raise InputError(f"csv: '{excerpt(str(path))}' does not end in .csv. Give a name such as plan.csv.")
    if check_writable(path, "csv").is_file():
        with path.open(encoding="utf-8-sig", errors="replace") as file:
            if file.read(2) not in ("", "t,"):
                raise InputError(
                    f"{path}: exists, and is not an earlier trajectory. Move it, or give another name."
                )
    return path


def _write_table(trajectory: Trajectory, path: Path) -> None:
    named = trajectory.setpoints | trajectory.states | trajectory.variables
    named |= {f"{name}.costate": values for name, values in trajectory.costates.items()}
    columns = [each if isinstance(each, list) else [each] * len(trajectory.time) for each in named.values()]
    try:
        with path.open("w", encoding="utf-8-sig", newline="") as file:
            writer = csv.writer(file)
            writer.writerow(["t", *map(escape_formula, named)])
            writer.writerows(zip(trajectory.time, *columns, strict=True))
    except OSError as error:
        message = f"{path}: cannot be written ({error.strerror}). Give the table another name."
        raise RtoError(message) from None
