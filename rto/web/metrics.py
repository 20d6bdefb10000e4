"""The status in Prometheus's text format."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import get_args

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from rto.records.cycle import Mode
from rto.web.snapshot import Json


@dataclass(frozen=True)
class StatusMetrics(Collector):
    status: Json

    def collect(self) -> Iterator[Metric]:
        status, objective = self.status, self.status["objective"]
        for name, meaning, value in (
            ("up", "1 while the service runs and answers", status["service"] == "running"),
            ("link_up", "1 while the plant can be read", status["link"]["status"] == "up"),
            ("paused", "1 while the operator has paused it", status["paused"]),
            ("advice_open", "1 while advice awaits the operator", status["advice"] is not None),
            ("alarms", "Active alarms", len(status["alarms"])),
            ("plant_time_seconds", "The time of the last sample, on the plant's clock", status["time"]),
            ("objective", "As last measured", objective["value"]),
            ("gain", "By how much the objective is better than at the starting point", objective["gain"]),
        ):
            if _is_known(value):
                yield GaugeMetricFamily(f"rto_{name}", meaning, value)
        yield CounterMetricFamily("rto_decisions", "Cycles in the journal", status["decisions"])
        yield CounterMetricFamily("rto_setpoint_changes", "Changes written", status["setpoint_changes"])
        modes = {mode: {"is": mode == status["actual_mode"]} for mode in get_args(Mode)}
        yield _family("mode", "1 for the actual mode", modes, "is", label="mode")
        yield _family("setpoint", "As last read", status["setpoints"], "value")
        yield _family("limit_margin", "Below zero beyond the limit", status["limits"], "margin")
        yield _family("limit_multiplier", "The limit's shadow price", status["limits"], "multiplier")
        yield _family("parameter", "As last fitted", status["parameters"], "value")


def _family(name: str, meaning: str, rows: Mapping[str, Json], field: str, label: str = "name") -> Metric:
    family = GaugeMetricFamily(f"rto_{name}", meaning, labels=[label])
    for key, row in rows.items():
        if _is_known(row[field]):
            family.add_metric([key], row[field])
    return family


def _is_known(value: float | None) -> bool:
    return value is not None and math.isfinite(value)
