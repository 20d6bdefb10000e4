"""Local times as UTC, through the hour that is skipped in spring and the one repeated in autumn."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from connectors.history.dates import DAY, HOUR, Timestamps
from connectors.history.messages import HistoryError, Notes
from connectors.history.series import Flags, Floats, Indices

# Between them, these turn their clocks back at every hour at which any large region does.
_SAMPLE_ZONES = (
    "Europe/London Europe/Berlin Europe/Helsinki America/New_York America/Mexico_City America/Santiago "
    "America/Sao_Paulo Australia/Sydney Pacific/Auckland Asia/Jerusalem Africa/Cairo"
)
# Clocks change only at whole quarters of an hour.
_QUARTER = 900.0


def to_utc(stamps: Timestamps, zone: tzinfo | None, values: Sequence[Floats], notes: Notes) -> Floats:
    """`stamps` are in the order of the file, and `values` are those of the tags that share them."""
    if not stamps.is_dated:
        return stamps.seconds
    times = stamps.seconds - (np.nan if stamps.offsets is None else stamps.offsets)
    local = np.flatnonzero(np.isnan(times) & ~np.isnan(stamps.seconds))
    if not len(local):
        return times
    wall = stamps.seconds[local]
    steps = np.diff(wall)
    if (steps < 0).sum() > (steps > 0).sum():
        local, wall = local[::-1], wall[::-1]
    if zone is None:
        if stamps.offsets is not None and np.nan_to_num(stamps.offsets).any():
            raise _ask_zone("Some times carry an offset from UTC and others do not.")
        _check_no_hour_repeats(wall, local, values)
        notes.assume("The times name no time zone and are taken as UTC.")
    times[local] = _localised(wall, zone or UTC, notes)
    return times


def _ask_zone(cause: str) -> HistoryError:
    remedy = 'Set timezone in [history] to that of the plant, such as "Europe/Berlin".'
    return HistoryError(cause, remedy, "timezone")


def _moment(wall: float) -> datetime:
    return datetime(1970, 1, 1) + timedelta(seconds=float(wall))


def _offsets(wall: float, zone: tzinfo) -> tuple[float, float]:
    """Before and after a change of the clocks at this local time. They are equal if there is none."""
    before, after = (zone.utcoffset(_moment(wall).replace(fold=fold)) or timedelta() for fold in (0, 1))
    return before.total_seconds(), after.total_seconds()


def _check_no_hour_repeats(wall: Floats, rows: Indices, values: Sequence[Floats]) -> None:
    suspects = np.flatnonzero(np.diff(wall) <= 0)
    hours = wall[suspects] // HOUR
    is_candidate = (wall[suspects + 1] // HOUR == hours) & ((hours + 1) % 24 <= 4)
    for hour in np.unique(hours[is_candidate]):
        if any(np.subtract(*_offsets(hour * HOUR, ZoneInfo(name))) > 0 for name in _SAMPLE_ZONES.split()):
            steps = suspects[is_candidate & (hours == hour)]
            differ = any((np.abs(each[rows[steps]] - each[rows[steps + 1]]) > 0).any() for each in values)
            if differ or (wall[steps + 1] < wall[steps]).any():
                start = f"{_moment(hour * HOUR):%Y-%m-%d %H:%M}"
                raise _ask_zone(f"The hour from {start} comes twice, as when summer time ends.")


def _localised(wall: Floats, zone: tzinfo, notes: Notes) -> Floats:
    if isinstance(zone, timezone):
        return wall - zone.utcoffset(None).total_seconds()
    days, which = np.unique(wall // DAY, return_inverse=True)
    at_start = np.array([_offsets(day * DAY - 1, zone)[0] for day in days])
    at_end = np.array([_offsets((day + 1) * DAY, zone)[1] for day in days])
    times: Floats = wall - at_start[which]
    for day in np.flatnonzero(at_start != at_end):
        rows = np.flatnonzero(which == day)
        quarters, quarter_of = np.unique(wall[rows] // _QUARTER, return_inverse=True)
        before, after = np.array([_offsets(quarter * _QUARTER, zone) for quarter in quarters])[quarter_of].T
        times[rows] = np.where(before < after, np.nan, wall[rows] - before)
        if (before < after).any():
            notes.warn(
                f"Times on {_moment(wall[rows[0]]):%Y-%m-%d} that the clocks of {zone} skipped were dropped. "
                "The file may be in another time zone, or one without summer time."
            )
        if len(twice := rows[before > after]):
            is_opening = twice[0] == 0 and twice[-1] < len(wall) - 1
            times[twice] += (before - after).max() * _is_second_pass(wall[twice], is_opening, notes)
    return times


def _is_second_pass(wall: Floats, opens_the_file: bool, notes: Notes) -> Flags:
    day = f"{_moment(wall[0]):%Y-%m-%d}"
    steps = np.diff(wall)
    turns = np.flatnonzero(steps < 0) if (steps < 0).any() or len(wall) > 2 else np.flatnonzero(steps == 0)
    if len(turns) == 1:
        notes.assume(f"The order of the rows tells the two passes of the repeated hour on {day} apart.")
        return np.arange(len(wall)) > int(turns[0])
    repeats = np.ones(len(wall), np.bool_)
    repeats[np.unique(wall, return_index=True)[1]] = False
    notes.warn(
        f"For some tags the order of the rows does not show where the repeated hour on {day} starts "
        "again, so their samples in it may be an hour out."
    )
    return repeats if repeats.any() else np.full(len(wall), opens_the_file)
