"""Every kind of run takes the same path to a write, and heeds the same verdict on each measurement."""

import numpy as np
import pytest
from moving_plants import BATCHES, LAG, RECEDING, TRANSITIONS, application
from support import CLOSED_LOOP, merged, one_knob, recorded
from tiers import first_quick

import rto
from connectors import Connector, Quality, Reading
from rto.model.application import compiled
from rto.runtime.simulated_plant import build_simulator

# The tables, a measurement, and a time in which each makes several moves.
KINDS = {
    "steady": (LAG, "y", 2500),
    "estimator": (merged(LAG, {"estimator": {}}), "y", 2500),
    "transitions": (TRANSITIONS, "y", 1500),
    "mpc": (RECEDING, "y", 200),
    "batches": (BATCHES, "y2", "2h"),
}


class Rereads(Connector):
    """`change` makes the reading of `name` that follows a sample's own, as one does just before a write."""

    def __init__(self, app, name, change):
        self._plant, self._name, self._change, self._last = (
            build_simulator(compiled(app), 0),
            name,
            change,
            None,
        )
        self.clock, self.written = self._plant.clock, []

    def read(self, names):
        readings = self._plant.read(names)
        if self._name in names:
            if self._last == self.clock.now():
                readings[self._name] = self._change(readings[self._name])
            self._last = self.clock.now()
        return readings

    def write(self, values):
        self.written.append(values)
        return self._plant.write(values)


def run_with(kind, change):
    tables, name, until = KINDS[kind]
    app = application(tables, optimizer=CLOSED_LOOP)
    plant = Rereads(app, name, change)
    return plant.written, *recorded(app, connector=plant, until=until)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("code", "change"),
    first_quick(
        ("bad-reading", lambda r: Reading(r.value, Quality.BAD)), ("jump", lambda r: Reading(r.value + 100))
    ),
)
def test_a_reading_that_goes_bad_or_jumps_calls_the_write_off(kind, code, change):
    written, result, journal = run_with(kind, change)
    assert written == [] and result.setpoint_changes == 0
    assert set(journal["moves"].outcome) == {"cancelled"}
    assert set(journal["objections"].code) == {code}
    assert list(journal["objections"].message) == list(journal["moves"].detail)
    assert rto.replay("run.sqlite").identical


@pytest.mark.parametrize("kind", KINDS)
def test_a_reading_with_fresh_noise_does_not(kind):
    random = np.random.default_rng(0)
    written, _, journal = run_with(kind, lambda r: Reading(r.value + 0.001 * random.normal()))
    assert written and journal["objections"].empty


def test_the_guards_objection_has_a_code_and_follows_the_reason():
    _, journal = recorded(one_knob(optimizer={"mode": "advisory"}))
    (objection,), (cycle,) = journal["objections"].itertuples(), journal["cycles"].itertuples()
    assert (objection.code, objection.message) == ("mode", "the mode is advisory")
    assert cycle.reason.endswith(". Not written: the mode is advisory.")


# The top is 0.4 of the feed, so its cap of 3.6 stops the feed at 9, short of the free optimum at 10.
COLUMN = {
    "setpoints": {"feed": {"start": 8, "min": 4, "max": 12}},
    "states": {"inlet": {"start": 8, "rate": "(feed - inlet)/60"}},
    "equations": {"top": "0.4*inlet", "bottom": "inlet - top", "product": "top", "residue": "bottom"},
    "measurements": {name: {"noise": 0.02} for name in ("inlet", "top", "bottom", "product", "residue")},
    "balances": {
        "pump": "inlet == feed",
        "column": "inlet == top + bottom",
        "condenser": "product == top",
        "cooler": "residue == bottom",
    },
    "objective": {"maximize": "10*product - 0.2*inlet^2"},
    "constraints": {"cap": "top <= 3.6"},
    "transitions": {},
}


@pytest.mark.parametrize("bias", first_quick(0.8, -0.8))
@pytest.mark.parametrize("steady_state", first_quick("measured", "predicted"))
def test_a_meter_with_a_gross_error_steers_neither_layer(bias, steady_state):
    plant = {"measurements": {"top": {"bias": bias}}}
    app = application(COLUMN, plant=plant, estimator={"steady_state": steady_state})
    result, journal = recorded(app, until="2h")
    assert result.setpoints["feed"] == pytest.approx(9, abs=0.03) and result.setpoint_changes < 25
    assert journal["states"].query("name == 'top'").value.iloc[-1] == pytest.approx(3.6, abs=0.03)
    assert rto.replay("run.sqlite").identical


@pytest.mark.slow
def test_no_layer_moves_the_plant_while_the_balances_cannot_tell_which_meter_is_wrong():
    tables = COLUMN | {"balances": {"condenser": "product == top"}}
    plant = {"faults": [{"at": "2h", "sensor": "top", "kind": "spike", "size": 0.8, "duration": "9h"}]}
    _, journal = recorded(application(tables, plant=plant), until="4h")
    first = journal["cycles"].query("status == 'bad-data' and time > 7200").time.min()
    assert first < 3 * 3600 and journal["moves"].time.max() < first
