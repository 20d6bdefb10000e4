"""Remove old raw samples, and keep the rest of the journal fit for replay."""

import sqlite3

from rto.journal.reader import last_row

_LONGEST_BETWEEN_ANCHORS = 86_400.0
_ANCHORS_KEPT = 10
# A backlog goes a little at a time, so that no cycle is held up by it.
_CATCH_UP_FACTOR = 4


class Retention:
    """An anchor is a checkpoint that stays, so that a replay can start there once older samples are gone."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self.keep: float | None = None  # seconds of running time, or None for all
        self._query = connection.execute
        anchors = self._query("SELECT coalesce(max(elapsed), 0) FROM checkpoints WHERE is_anchor")
        self._last_anchor: float = anchors.fetchone()[0]
        self._pruned_at = last_row(connection, "samples")

    def wants_anchor(self, elapsed: float) -> bool:
        spacing = _LONGEST_BETWEEN_ANCHORS
        if self.keep is not None:
            spacing = min(spacing, self.keep / _ANCHORS_KEPT)
        if wanted := elapsed >= self._last_anchor + spacing:
            self._last_anchor = elapsed
        return wanted

    def prune(self, sample: int, elapsed: float) -> None:
        added, self._pruned_at = sample - self._pruned_at, sample
        if self.keep is None:
            return
        old_anchors = "checkpoints WHERE is_anchor AND elapsed <= ? AND sample < ?"
        query = f"SELECT coalesce(max(sample), 0) FROM {old_anchors}"
        (expired,) = self._query(query, (elapsed - self.keep, sample)).fetchone()
        (first,) = self._query("SELECT min(sample) FROM samples").fetchone()
        last = min(expired, first + _CATCH_UP_FACTOR * added)
        if last < first:
            return
        first_kept = "SELECT rowid FROM readings WHERE sample > ? ORDER BY rowid LIMIT 1"
        self._query(f"DELETE FROM readings WHERE rowid < ({first_kept})", (last,))
        self._query("DELETE FROM samples WHERE sample <= ?", (last,))
        self._query("DELETE FROM checkpoints WHERE sample < ?", (last,))
