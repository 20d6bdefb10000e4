"""The command that compares methods on the simulator."""

from pathlib import Path
from typing import Annotated

import typer

from rto.cli import terminal
from rto.cli.arguments import App, Json


def compare(
    application: App,
    method: Annotated[
        list[str] | None,
        typer.Option(
            metavar="M",
            help="A method, or a variant such as isope:gradient=central. Repeat it, or use commas.  "
            "[default: all but the hierarchical ones]",
        ),
    ] = None,
    seeds: Annotated[
        int | None,
        typer.Option(metavar="N", help="Runs for each method.  [default: 10, or 1 if nothing is random]"),
    ] = None,
    moves: Annotated[
        int | None, typer.Option(metavar="N", help="Allow each run N changes, and sum its loss over N.")
    ] = None,
    until: Annotated[
        str | None, typer.Option(metavar="TIME", help="Run each for this much plant time, such as 24h.")
    ] = None,
    limit_tolerance: Annotated[
        float, typer.Option(metavar="X", help="A limit counts as broken beyond this, in its own units.")
    ] = 1e-3,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Local processes.  [default: one for each core]")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask cluster instead.")
    ] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write charts to this page.")] = None,
    json: Json = False,
) -> None:
    """Compare methods on the simulator, by the plant's true optimum.

    It never connects to a real plant, whatever the file says.
    """
    with terminal.reporting(json):
        from rto.cli.compare_display import counting_runs, summary
        from rto.jobs.comparison.compare import Comparison
        from rto.jobs.comparison.plot import write_plot
        from rto.jobs.pages import check_plot_path
        from rto.model.application import compiled

        if plot is not None:
            check_plot_path(plot)
        terminal.quieten_dask(scheduler)
        comparison = Comparison(compiled(application), method or None, seeds, moves, until, limit_tolerance)
        terminal.warn(comparison.warnings)
        with terminal.stop_on_signal() as should_stop, counting_runs(comparison.run_count) as on_progress:
            result = comparison.run(workers, scheduler, on_progress, should_stop)
        if not result.runs:
            plot = None
        if plot is not None:
            write_plot(result, comparison.unit, plot)
        terminal.show(
            result, json, lambda: summary(result, comparison.unit, plot), failed=result.status != "ok"
        )
