"""A run's report: one page for someone who was not there. Its words and tables need no script."""

import html
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from importlib.resources import files
from pathlib import Path

from rto.config.durations import format_duration
from rto.errors import InputError, listed
from rto.jobs.explain import Explanation
from rto.jobs.formatting import count_of, number, strict_json, with_std
from rto.jobs.pages import check_plot_path, write_page
from rto.journal.times import format_time
from rto.version import __version__
from rto.web.contours import ContourCache
from rto.web.snapshot import Json, Snapshot, open_snapshot
from rto.web.status import moves_of, status_of
from rto.web.trends import Selection, trends_of

_MOST_ROWS = 50
_ROUNDING = 1e-6
_MARK = b'<meta name="generator" content="plant-rto report">'
_ASSETS = ("style.css", "parts.js", "charts.js")
_PLANTS = {"simulator": "a simulated plant", "history": "the plant's recorded history"}
_TRIANGLE = "\N{BLACK UP-POINTING TRIANGLE}"
_STATUSES = {"violated": f"{_TRIANGLE} violated", "active": "at its limit", "inactive": "clear"}


def write_report(journal: Path, output: Path | None) -> Path:
    """To `output`, or else beside the journal. Only an earlier report is replaced."""
    with open_snapshot(journal) as snapshot:
        path = check_plot_path(output or journal.with_suffix(".html"), "output")
        if path.is_file() and path.stat().st_size:
            with path.open("rb") as file:
                if _MARK not in file.read(1000):
                    raise InputError(f"{path}: exists, and is not a report. Give --output another name.")
        status, moves = status_of(snapshot), moves_of(snapshot, None, _MOST_ROWS)
        selection = Selection(("objective", "gain", "setpoint", "margin"))
        figures = {
            "clock": status["clock"],
            "trends": trends_of(snapshot, selection, None, None),
            "map": ContourCache().map_of(snapshot),
        }
        texts = {
            "name": html.escape(status["name"]),
            "period": html.escape(_period(snapshot, status)),
            "summary": "".join(f"<p>{html.escape(each)}</p>" for each in _summary(snapshot, status)),
            "setpoints": _setpoints(status),
            "limits": _limits(snapshot, status),
            "moves": _moves(status, moves["moves"]),
            "happenings": _alarms_and_actions(snapshot),
        }
    here = files(__package__)
    style, *scripts = (here.joinpath("static", name).read_text("utf-8") for name in _ASSETS)
    texts |= {"style": style, "scripts": "".join(scripts), "version": __version__}
    write_page(path, here.joinpath("report.html"), strict_json(figures), **texts)
    return path


def _period(snapshot: Snapshot, status: Json) -> str:
    plant, length = _PLANTS.get(snapshot.run.connector, "the plant"), snapshot.journal.last_sample().elapsed
    start, end = format_time(status["start"]), format_time(status["time"])
    dates = f", from {start} to {end}" if status["clock"] == "date" else ""
    how = f"Method: {status['method']}. Last mode: {status['mode']}."
    return f"{format_duration(length)} of running on {plant}{dates}. {how}"


def _summary(snapshot: Snapshot, status: Json) -> Iterator[str]:
    objective, changes = status["objective"], status["setpoint_changes"]
    yield from _about_the_gain(objective)
    if changes:
        yield f"The optimiser changed the set points {count_of(changes, 'time')}, probes included."
    else:
        yield "The optimiser wrote nothing to the plant, so no change above is its doing."
    count, gain = snapshot.journal.advice_statistics()
    if count:
        unit = objective["unit"]
        mean = "" if gain is None else f", and predicted a gain of {_amount(gain, unit)} on average"
        yield f"In advisory mode it advised a move {count_of(count, 'time')}{mean}."
    if any(limit["status"] != "unknown" for limit in status["limits"].values()):
        yield " ".join(_about_the_limits(status["limits"], snapshot.journal.limit_statistics()))
    if number := snapshot.journal.last_cycle(other_than="estimate"):
        decision = snapshot.journal.cycle(number)
        yield f"Its last {'advice' if decision.objection else 'decision'}: {decision.reason}"


def _about_the_limits(limits: Json, past: Json) -> Iterator[str]:
    broken = [name for name, limit in limits.items() if limit["status"] == "violated"]
    yield f"At the end the plant violated {listed(broken)}." if broken else "At the end it violated no limit."
    for verb, is_violated in (("violated", True), ("went, within the measurement noise, beyond", False)):
        if crossed := [
            f"{name} by up to {_amount(-row['least'], limits[name]['unit'], 3)}"
            for name, row in past.items()
            if name in limits and bool(row["violated"]) == is_violated and row["least"] < -_ROUNDING
        ]:
            yield f"On the way it {verb} {listed(crossed, most=4)}."


def _amount(value: float, unit: str, digits: int = 4) -> str:
    is_large = 1e4 <= abs(value) < 1e15
    return _with_unit(f"{round(value):,}".replace(",", "\u202f") if is_large else number(value, digits), unit)


def _about_the_gain(objective: Json) -> Iterator[str]:
    amount = partial(_amount, unit=objective["unit"])
    if objective["value"] is None:
        yield "The plant's objective was never measured, so there is none to report."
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
    verdict += " than the first set points would give at the same prices and disturbances"
    if objective["mean_gain"] is not None:
        verdict += f". Over the run, the gain averaged {amount(objective['mean_gain'])}"
    if objective["total_gain"] is not None:
        total = float(f"{objective['total_gain']:.3g}")
        verdict += f", and adds up to {_amount(total, objective['total_unit'])}"
    yield f"That is {verdict}."


def _setpoints(status: Json) -> str:
    rows = [
        [name, *(number(strict_json(each[key])) for key in ("start", "value", "min", "max")), each["unit"]]
        for name, each in status["setpoints"].items()
    ]
    return _table(["Set point", "Start", "End", "Min", "Max", "Unit"], rows, numeric=range(1, 5))


def _limits(snapshot: Snapshot, status: Json) -> str:
    past, rows = snapshot.journal.limit_statistics(), []
    for name, limit in sorted(status["limits"].items(), key=lambda item: item[1]["status"] == "inactive"):
        seen, by = past.get(name), limit["tightened_by"]
        rule = limit["expression"] + (f", tightened by {by:g}" if by else "")
        state = _STATUSES.get(limit["status"], limit["status"])
        margin = _with_unit(number(limit["margin"], 3), limit["unit"])
        price = _with_unit(number(limit["multiplier"] or None, 4), limit["multiplier_unit"])
        times = f"{seen['violated']:,} of {seen['evaluated']:,}" if seen else ""
        least = _with_unit(number(seen["least"], 3), limit["unit"]) if seen else ""
        rows.append([name, rule, state, margin, price, times, least])
    headings = ["Limit", "Rule", "At the end", "Margin", "Shadow price", "Times violated", "Least margin"]
    return _table(headings, rows, range(3, 7)) or "<p>There are no limits but the set points' bounds.</p>"


def _moves(status: Json, moves: list[Explanation]) -> str:
    unit, count, rows = status["objective"]["unit"], int(status["setpoint_changes"]), []
    for move in reversed(moves):
        changes = (
            _with_unit(f"{name} to {number(step.proposed)}", status["setpoints"][name]["unit"])
            for name, step in move.setpoints.items()
            if step.outcome
        )
        why = " ".join([move.reason, *move.remarks])
        predicted = _with_unit(with_std(move.predicted_gain, move.predicted_gain_std), unit)
        realised = _with_unit(with_std(move.realised_gain, move.realised_gain_std), unit)
        rows.append([str(move.move), format_time(move.time), listed(changes, 6), why, predicted, realised])
    note = f"<p>These are the last {len(rows)} of {count:,}.</p>" if count > len(rows) else ""
    table = _table(["No.", "Time", "Change", "Why", "Predicted gain", "Realised gain"], rows, (0, 1, 4, 5))
    return note + (table or "<p>None.</p>")


def _alarms_and_actions(snapshot: Snapshot) -> str:
    alarms, raised = snapshot.journal.alarms(only_active=False), []
    counts = Counter(each["kind"] for each in alarms)
    for kind, last in {each["kind"]: each for each in reversed(alarms)}.items():
        active = "yes" if last["cleared"] is None else ""
        raised.append([kind, f"{counts[kind]:,}", format_time(last["time"]), last["message"], active])
    actions = [
        [format_time(each.time), each.message if each.accepted else f"Refused: {each.message}", each.note]
        for each in reversed(snapshot.journal.actions(_MOST_ROWS))
    ]
    heading = "Action (the last ones)" if len(actions) == _MOST_ROWS else "Action"
    tables = _table(["Alarm", "Times", "Last at", "Last message", "Still active"], raised, numeric=(1, 2))
    return tables + _table(["Time", heading, "Note"], actions, numeric=(0,)) or "<p>None.</p>"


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
