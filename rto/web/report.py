"""A run's report: one page for someone who was not there. Its words and tables need no script."""

import html
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from importlib.resources import files
from pathlib import Path

from rto.config.durations import format_duration
from rto.errors import InputError, listed
from rto.jobs.explain import Explanation
from rto.jobs.pages import check_plot_path, write_page
from rto.jobs.wording import count_of, number, strict_json, with_doubt
from rto.journal.moments import shown
from rto.version import __version__
from rto.web.contours import Mapmaker
from rto.web.moves import moves_of
from rto.web.record import JournalSource, opened
from rto.web.status import Json, status_of
from rto.web.trends import Selection, trends_of

_MOST_ROWS = 50
_ROUNDING = 1e-6
_MARK = b'<meta name="generator" content="plant-rto report">'
_PLANTS = {"simulator": "a simulated plant", "history": "the plant's recorded history"}
_STATUSES = {
    "violated": "\N{BLACK UP-POINTING TRIANGLE} violated",
    "active": "at its limit",
    "inactive": "clear",
}


def write_report(journal: Path, output: Path | None) -> Path:
    """Only an earlier report is replaced."""
    with opened(journal) as record:
        path = check_plot_path(output or journal.with_suffix(".html"), "output")
        if path.is_file() and path.stat().st_size:
            with path.open("rb") as file:
                if _MARK not in file.read(1000):
                    raise InputError(f"{path}: exists, and is not a report. Give --output another name.")
        status, moves = status_of(record), moves_of(record, None, _MOST_ROWS)
        selection = Selection(("objective", "gain", "setpoint", "margin"))
        figures = {
            "clock": status["clock"],
            "trends": trends_of(record, selection, None, None),
            "map": Mapmaker().map_of(record),
        }
        texts = {
            "name": html.escape(status["name"]),
            "period": html.escape(_period(record, status)),
            "summary": "".join(f"<p>{html.escape(each)}</p>" for each in _summary(record, status)),
            "setpoints": _setpoints(status),
            "limits": _limits(record, status),
            "moves": _moves(status, moves["moves"]),
            "happenings": _happenings(record),
        }
    here = files(__package__)
    assets = {
        "style": here.joinpath("static", "style.css").read_text("utf-8"),
        "scripts": "".join(
            here.joinpath("static", f"{n}.js").read_text("utf-8") for n in ("parts", "charts")
        ),
    }
    write_page(
        path, here.joinpath("report.html"), strict_json(figures), version=__version__, **texts, **assets
    )
    return path


def _period(record: JournalSource, status: Json) -> str:
    plant, length = _PLANTS.get(record.run.connector, "the plant"), record.journal.last_sample().elapsed
    dates = f", from {shown(status['start'])} to {shown(status['time'])}" * (status["clock"] == "date")
    how = f"Method: {status['method']}. Last mode: {status['mode']}."
    return f"{format_duration(length)} of running on {plant}{dates}. {how}"


def _summary(record: JournalSource, status: Json) -> Iterator[str]:
    objective, changes = status["objective"], status["setpoint_changes"]
    yield from _earnings(objective)
    yield (
        f"The optimiser changed the set points {count_of(changes, 'time')}, probes included."
        if changes
        else "The optimiser wrote nothing to the plant, so no change above is its doing."
    )
    count, gain = record.journal.advice_record()
    if count:
        mean = (
            "" if gain is None else f", and predicted a gain of {_amount(gain, objective['unit'])} on average"
        )
        yield f"In advisory mode it advised a move {count_of(count, 'time')}{mean}."
    if any(limit["status"] != "unknown" for limit in status["limits"].values()):
        yield " ".join(_about_the_limits(status["limits"], record.journal.limit_record()))
    if number := record.journal.last_cycle(other_than="estimate"):
        decision = record.journal.cycle(number)
        yield f"Its last {'advice' if decision.objection else 'decision'}: {decision.reason}"


def _about_the_limits(limits: Json, past: Json) -> Iterator[str]:
    broken = [name for name, limit in limits.items() if limit["status"] == "violated"]
    yield f"At the end the plant violated {listed(broken)}." if broken else "At the end it violated no limit."
    for verb, is_violated in (("violated", True), ("went, within the readings' doubt, beyond", False)):
        if crossed := [
            f"{name} by up to {_amount(-row['least'], limits[name]['unit'], 3)}"
            for name, row in past.items()
            if name in limits and bool(row["violated"]) == is_violated and row["least"] < -_ROUNDING
        ]:
            yield f"On the way it {verb} {listed(crossed, most=4)}."


def _amount(value: float, unit: str, digits: int = 4) -> str:
    is_large = 1e4 <= abs(value) < 1e15
    return _with_unit(f"{round(value):,}".replace(",", "\u202f") if is_large else number(value, digits), unit)


def _earnings(objective: Json) -> Iterator[str]:
    def amount(value: float, unit: str = objective["unit"]) -> str:
        return _amount(value, unit)

    if objective["value"] is None:
        yield "The plant was never judged, so there is no objective to report."
        return
    which = f"The objective, which is to be {objective['sense']}d,".replace("ized", "ised")
    if objective["gain"] is None:
        yield f"{which} is {amount(objective['value'])} over the last plan."
        return
    each = " a batch" * (objective["of"] == "batch")
    yield f"{which} went from {amount(objective['start'])} to {amount(objective['value'])}{each}."
    verdict = f"{amount(abs(objective['gain']))} {'better' if objective['gain'] >= 0 else 'worse'}"
    if not objective["is_corrected"]:
        yield f"That is {verdict}, with the effect of any change in prices and disturbances."
        return
    sums = f" Over the run, the gain averaged {amount(objective['mean_gain'] or 0.0)}"
    if objective["total_gain"] is not None:
        total = float(f"{objective['total_gain']:.3g}")
        sums += f", and adds up to {amount(total, objective['total_unit'])}"
    yield (
        f"That is {verdict} than the first set points would give at the same prices and disturbances."
        + f"{sums}." * (objective["mean_gain"] is not None)
    )


def _setpoints(status: Json) -> str:
    rows = [
        [name, *(number(strict_json(each[key])) for key in ("start", "value", "min", "max")), each["unit"]]
        for name, each in status["setpoints"].items()
    ]
    return _table(["Set point", "Start", "End", "Min", "Max", "Unit"], rows, numeric=range(1, 5))


def _limits(record: JournalSource, status: Json) -> str:
    past, rows = record.journal.limit_record(), []
    for name, limit in sorted(status["limits"].items(), key=lambda item: item[1]["status"] == "inactive"):
        seen, by = past.get(name), limit["tightened_by"]
        rows.append(
            [
                name,
                limit["expression"] + (f", tightened by {by:g}" if by else ""),
                _STATUSES.get(limit["status"], limit["status"]),
                _with_unit(number(limit["margin"], 3), limit["unit"]),
                _with_unit(number(limit["multiplier"] or None, 4), limit["multiplier_unit"]),
                f"{seen['violated']:,} of {seen['judged']:,}" if seen else "",
                _with_unit(number(seen["least"], 3), limit["unit"]) if seen else "",
            ]
        )
    headings = ["Limit", "Rule", "At the end", "Margin", "Shadow price", "Times violated", "Least margin"]
    return (
        _table(headings, rows, numeric=range(3, 7))
        or "<p>There are no limits but the set points' bounds.</p>"
    )


def _moves(status: Json, moves: list[Explanation]) -> str:
    unit, count = status["objective"]["unit"], int(status["setpoint_changes"])
    rows = [
        [
            str(move.move),
            shown(move.time),
            listed(
                (
                    _with_unit(f"{name} to {number(step.proposed)}", status["setpoints"][name]["unit"])
                    for name, step in move.setpoints.items()
                    if step.outcome
                ),
                most=6,
            ),
            " ".join([move.reason, *move.remarks]),
            _with_unit(with_doubt(move.predicted_gain, move.predicted_gain_std), unit),
            _with_unit(with_doubt(move.realised_gain, move.realised_gain_std), unit),
        ]
        for move in reversed(moves)
    ]
    table = _table(["No.", "Time", "Change", "Why", "Predicted gain", "Realised gain"], rows, (0, 1, 4, 5))
    return f"<p>These are the last {len(rows)} of {count:,}.</p>" * (count > len(rows)) + (
        table or "<p>None.</p>"
    )


def _happenings(record: JournalSource) -> str:
    journal = record.journal
    alarms = journal.alarms(standing=False)
    counts, newest = (
        Counter(each["kind"] for each in alarms),
        {each["kind"]: each for each in reversed(alarms)},
    )
    raised = [
        [
            kind,
            f"{counts[kind]:,}",
            shown(each["time"]),
            each["message"],
            "yes" if each["cleared"] is None else "",
        ]
        for kind, each in newest.items()
    ]
    actions = [
        [shown(each.time), each.message if each.accepted else f"Refused: {each.message}", each.note]
        for each in reversed(journal.actions(_MOST_ROWS))
    ]
    return (
        _table(["Alarm", "Times", "Last at", "Last message", "Still stands"], raised, numeric=(1, 2))
        + _table(
            ["Time", f"Action{' (the last ones)' * (len(actions) == _MOST_ROWS)}", "Note"], actions, (0,)
        )
    ) or "<p>None.</p>"


def _with_unit(text: str, unit: str) -> str:
    return f"{text} {unit}".strip().replace("+/-", "\N{PLUS-MINUS SIGN}") if text else ""


def _table(headings: Sequence[str], rows: Sequence[Sequence[str]], numeric: Iterable[int]) -> str:
    """Columns that are empty throughout are left out."""
    if not rows:
        return ""
    classes = dict.fromkeys(range(len(headings)), "") | dict.fromkeys(numeric, ' class="number"')
    filled = [index for index in classes if any(row[index] for row in rows)]

    def line(cells: Sequence[str], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}{classes[i]}>{html.escape(cells[i])}</{tag}>' for i in filled)}</tr>"

    body = "\n".join(line(row, "td") for row in rows[:_MOST_ROWS])
    more = f"<p>{len(rows) - _MOST_ROWS:,} more are left out.</p>" * (len(rows) > _MOST_ROWS)
    table = f"<table><thead>{line(headings, 'th')}</thead><tbody>{body}</tbody></table>"
    return f'<div class="scroll">{table}</div>{more}'
