"""Fits to a history whose truth is known."""

import tomllib
from pathlib import Path

import numpy as np
import pandas
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from simulated_history import START, TANK, TRUTH, dated, saved, tank
from support import command, command_json, merged, save
from tiers import first_quick

import rto
from rto.estimation.statistics import autocorrelation_time

LINE = {
    "setpoints": {"u": {"start": 1, "min": 0, "max": 10}},
    "parameters": {name: {"value": 1, "estimate": True} for name in ("gain", "offset")},
    "equations": {"y": "gain*u + offset"},
    "measurements": {"y": {}},
    "objective": {"minimize": "y^2"},
}


def fitted(tables, frame, changes=None, **options):
    return rto.estimate(rto.Application(**merged(tables, changes or {})), saved(frame), **options)


def line(seed=0, count=30, noise=0.1):
    random = np.random.default_rng(seed)
    u = random.uniform(0, 10, count)
    return pandas.DataFrame({"u": u, "y": 2.5 * u - 4 + noise * random.normal(size=count)})


def is_true(result, truth=TRUTH):
    return all(
        abs(result.parameters[name].value - value) < 3.5 * result.parameters[name].std
        for name, value in truth.items()
    )


@settings(max_examples=12)
@given(st.integers(0, 10**6), st.integers(4, 19), st.sampled_from([1e-3, 1, 1e3]))
def test_a_line_has_the_textbooks_values_intervals_and_correlation(seed, count, size):
    frame = line(seed, count) * [1, size]
    result, known = fitted(LINE, frame, loss="squares"), stats.linregress(frame.u, frame.y)
    gain, offset = result.parameters.values()
    assert (gain.value, offset.value) == pytest.approx((known.slope, known.intercept), rel=1e-6)
    assert (gain.std, offset.std) == pytest.approx((known.stderr, known.intercept_stderr), rel=1e-3)
    assert gain.high - gain.value == pytest.approx(stats.t.ppf(0.975, count - 2) * known.stderr, rel=1e-3)
    assert result.correlations[0].value == pytest.approx(
        -frame.u.mean() / np.sqrt((frame.u**2).mean()), abs=1e-3
    )
    assert (result.rows_used, result.rows_dropped) == (count, 0)


@pytest.mark.parametrize("fit", first_quick("steady", "dynamic"))
def test_the_tanks_rates_are_recovered_through_wild_values_and_text(fit):
    frame = tank(1).astype({"b": object, "q": object})
    frame.iloc[40::50, 2] += 0.7
    frame.iloc[45::60, 3] = "I/O Timeout"
    frame.iloc[70, 0] = "Bad Input"
    result = fitted(TANK, frame, fit=fit)
    assert is_true(result) and all(each.std < 0.01 * each.value for each in result.parameters.values())
    assert result.warnings == [] and "I/O Timeout" in " ".join(result.dropped)
    assert result.rows_used + result.rows_dropped == len(frame)
    if fit == "dynamic":
        assert [each.time for each in result.outliers] == [time.timestamp() for time in frame.index[40::50]]
        assert {n: each.value for n, each in result.periods[0].states.items()} == pytest.approx(
            {"a": 1, "b": 0.5}, abs=0.04
        )
    else:  # five time constants of 250 s after each step
        starts = [(period.start - START.timestamp()) / 60 for period in result.periods]
        assert starts == [21 + 90 * level for level in range(6)]


def test_squares_follow_a_wild_row_and_the_robust_loss_does_not():
    frame = line()
    frame.loc[frame.u.idxmax(), "y"] += 30
    robust, squares = (
        fitted(LINE, frame, loss=loss).parameters["gain"].value for loss in ("robust", "squares")
    )
    sound = frame.drop(frame.u.idxmax())
    assert robust == pytest.approx(np.polyfit(sound.u, sound.y, 1)[0], rel=1e-4)
    assert squares == pytest.approx(np.polyfit(frame.u, frame.y, 1)[0], rel=1e-6)


def test_intervals_cover_the_truth_although_the_noise_is_filtered():
    """The benchmark has 200 trials of each kind. Intervals for white noise would cover about 58%."""
    results = [fitted(TANK, tank(seed, levels=4, filtering=0.7)) for seed in range(20)]
    covered = [
        each.low <= TRUTH[name] <= each.high for result in results for name, each in result.parameters.items()
    ]
    assert sum(covered) >= 34 and np.median([result.parameters["k1"].std for result in results]) < 2e-5


def test_memory_is_that_of_a_first_order_filter():
    noise = np.random.default_rng(0).normal(size=40_000)
    filtered = pandas.Series(noise).ewm(alpha=0.4).mean().to_numpy()
    assert autocorrelation_time(noise) == 1 and autocorrelation_time(filtered) == pytest.approx(
        1.6 / 0.4, rel=0.1
    )


def test_the_books_initial_state():
    """Fikar 9.2.5. The data start at t = 1, and the states at zero."""
    Path("book.csv").write_text("t,x1\n1,0.264\n2,0.594\n3,0.801\n5,0.959\n")
    result = command_json("estimate", "initial-state-fit", "book.csv", "--output", "start.toml")
    assert [each["value"] for each in result["periods"][0]["states"].values()] == pytest.approx(
        [-0.00111933, 0.00162274], abs=1e-7
    )
    assert 4 * result["measurements"]["x1"]["error"] ** 2 == pytest.approx(3.556644e-7, rel=1e-3)
    assert result["warnings"] == [] and list(tomllib.loads(Path("start.toml").read_text())["fitted"]) == [
        "x1",
        "x2",
    ]


def test_batches_in_several_files_share_a_rate_and_count_in_the_horizons_unit():
    decay = {
        "parameters": {"k": {"value": 1, "estimate": True}},
        "states": {"c": {"start": 1, "rate": "-k*c"}},
        "measurements": {"c": {}},
        "horizon": {"time_unit": "h", "length": 5},
    }
    hours = np.array([0, 0.5, 1, 2, 3.5, 5])
    files = [
        saved(pandas.DataFrame({"time": hours, "c": first * np.exp(-0.3 * hours)}), f"{first}.csv")
        for first in (1, 2)
    ]
    result = rto.estimate(rto.Application(**decay), files)
    assert result.parameters["k"].value == pytest.approx(0.3, rel=1e-5)
    assert [period.states["c"].value for period in result.periods] == pytest.approx([1, 2], rel=1e-5)
    known = rto.estimate(rto.Application(**decay), files[0], known_start=True)
    assert known.periods[0].states == {} and known.parameters["k"].value == pytest.approx(0.3, rel=1e-5)


def test_a_long_outage_of_an_input_starts_a_new_span():
    frame = tank(2).astype({"q": object})
    frame.iloc[170:200, 0] = "Comm Fail"
    result = fitted(TANK, frame, fit="dynamic")
    assert len(result.periods) == 2 and result.rows_dropped == 30 and is_true(result)


def test_a_plant_that_never_rests_gets_a_dynamic_fit():
    frame = tank(3, levels=30, hold=10)
    result = fitted(TANK, frame)
    assert result.fit == "dynamic" and is_true(result) and "never at rest" in result.assumed[-1]
    with pytest.raises(rto.InputError, match=r"never at rest.*schedule\.settle"):
        fitted(TANK, frame, fit="steady")


def test_a_static_model_waits_out_the_plants_lag():
    u = np.repeat([1.0, 5, 2, 8], 60)
    lagging = pandas.Series(u).ewm(alpha=0.6, adjust=False).mean()
    frame = dated(
        pandas.DataFrame({"u": u, "y": 2.5 * lagging - 4 + 0.01 * np.random.default_rng(0).normal(size=240)})
    )
    result = fitted(LINE, frame)
    assert len(result.periods) == 4 and is_true(result, {"gain": 2.5, "offset": -4})
    assert result.parameters["gain"].std < 1e-3 and 10 < result.rows_dropped < 60


@pytest.mark.parametrize("fit", ["steady", "dynamic"])
def test_a_slow_late_analyser_is_dated_and_counted_once(fit):
    frame = tank(4)
    frame["b"] = frame.b.where(np.arange(len(frame)) % 10 == 0).ffill().shift(15)
    result = fitted(TANK, frame, {"measurements": {"b": {"period": "10min", "delay": "15min"}}}, fit=fit)
    assert is_true(result) and result.parameters["k2"].std > 1e-5 and not result.outliers


def test_what_the_data_cannot_determine_is_named():
    extra = {
        "parameters": {"share": {"value": 2, "estimate": True}},
        "equations": {"y": "share*gain*u + offset"},
    }
    result = fitted(LINE, line(), extra)
    assert [each.status for each in result.parameters.values()] == [
        "undetermined",
        "determined",
        "undetermined",
    ]
    assert result.parameters["gain"].value * result.parameters["share"].value == pytest.approx(2.5, abs=0.03)
    assert "only a combination of gain and share" in result.warnings[0]


def test_a_bound_a_prior_and_a_meters_accuracy_count():
    capped = fitted(LINE, line(), {"parameters": {"gain": {"max": 2.4}}}).parameters["gain"]
    assert (capped.status, capped.high) == ("at-bound", 2.4)
    frame = line().assign(u=3.0, y=3.5)
    drawn = fitted(LINE, frame, {"parameters": {"offset": {"value": -4, "prior_std": 0.3}}})
    assert (drawn.parameters["gain"].value, drawn.parameters["gain"].std) == pytest.approx(
        (2.5, 0.1), rel=0.01
    )
    biased = fitted(LINE, line(noise=1e-3), {"measurements": {"y": {"accuracy": 0.2}}})
    assert biased.parameters["offset"].std == pytest.approx(0.2, rel=0.01)


def test_the_held_out_quarter_shows_a_plant_that_has_changed():
    frame = line(count=40)
    frame.loc[30:, "y"] += 1.0
    result = fitted(LINE, frame, loss="squares")
    assert result.measurements["y"].held_out_error == pytest.approx(1, abs=0.1)
    assert any("without the last quarter" in warning for warning in result.warnings)


def test_a_wrong_model_is_said_to_be():
    frame = line(noise=0.01).assign(y=lambda f: f.y + 0.1 * f.u**2)
    assert (
        "misses y by more than noise"
        in fitted(LINE, frame, {"measurements": {"y": {"noise": 0.01}}}).warnings[0]
    )


def test_the_fitted_file_wins_when_it_is_included():
    data = saved(line(noise=0))
    done = command("estimate", save(LINE), data, "-o", "fit.toml", "--plot", "fit.html")
    assert (
        done.returncode == 0
        and "95% interval" in done.stdout
        and "Plotly" in Path("fit.html").read_text("utf-8")
    )
    assert rto.optimize(save(LINE | {"include": ["fit.toml"]})).setpoints["u"] == pytest.approx(1.6, abs=1e-5)
    assert (
        "not an earlier fit"
        in command_json("estimate", "app.toml", data, "-o", "app.toml", code=2)["message"]
    )
    with pytest.raises(rto.InputError, match=r"fitted\.gian: .*Did you mean 'gain'"):
        rto.Application(**LINE, fitted={"gian": 1})


def test_a_model_alone_can_be_fitted_and_names_stay_text_in_the_plot():
    tables = {key: LINE[key] for key in ("setpoints", "parameters", "equations")} | {"name": "</script><b>"}
    result = rto.estimate(
        save(merged(tables, {"parameters": {"gain": {"unit": "<i>"}}})), saved(line()), plot="fit.html"
    )
    page = Path("fit.html").read_text("utf-8")
    assert is_true(result, {"gain": 2.5}) and "&lt;/script&gt;&lt;b&gt;" in page and "<td>&lt;i&gt;" in page


def test_a_question_about_a_file_names_the_option_that_answers_it():
    frame = line(count=10).set_index(
        pandas.Index([f"{day:02}/02/2026 08:00" for day in range(1, 11)], name="time")
    )
    data = saved(frame.rename(columns={"y": "AI-204"}))
    assert (
        "columns.y=COLUMN"
        in command_json("estimate", save(LINE), data, "--history", "date_order=dmy", code=2)["message"]
    )
    mapped = ["estimate", "app.toml", data, "--history", "columns.y=ai 204"]
    assert "--history date_order=" in command_json(*mapped, code=2)["message"]
    assert command_json(*mapped, "--history", "date_order=dmy")["rows_used"] == 10
    assert (
        "Did you mean 'date_order'" in command_json(*mapped, "--history", "dateorder=dmy", code=2)["message"]
    )


def test_long_and_wide_files_and_tags_give_one_result():
    frame = tank(5, levels=3)
    tags = {name: f"ns=2;s=Unit1.{name.upper()}_PV" for name in frame}
    frame.rename(columns=lambda name: f"Unit1.{name.upper()}_PV").melt(
        ignore_index=False, var_name="tag"
    ).to_csv("long.csv")
    link = {"kind": "opcua", "url": "opc.tcp://127.0.0.1:1", "security": "none", "tags": tags}
    wide, long = fitted(TANK, frame), rto.estimate(rto.Application(**TANK, connector=link), "long.csv")
    assert (long.parameters, long.rows_used, long.rows_dropped) == (
        wide.parameters,
        wide.rows_used,
        wide.rows_dropped,
    )


@pytest.mark.slow
def test_a_disturbance_that_is_logged_on_change_can_be_held():
    frame = tank(6)
    frame["feed"] = frame.feed.where((frame.feed.diff() != 0) | (frame.index == frame.index[-1]))
    assert fitted(TANK, frame, fit="dynamic").warnings
    held = fitted(TANK, frame, fit="dynamic", history={"held": {"feed": True}})
    assert is_true(held) and held.measurements["a"].error < 0.011


def test_a_column_without_a_usable_value_is_named():
    with pytest.raises(rto.InputError, match=r"(?s)no usable value of q\..*Calc Failed"):
        fitted(TANK, tank(0, levels=1).assign(q="Calc Failed"))


def test_files_of_one_time_are_joined_unless_they_disagree():
    frame, reactor = tank(7, levels=2), rto.Application(**TANK)
    halves = [saved(frame[["q", "a"]], "one.csv"), saved(frame[["feed", "a", "b"]], "two.csv")]
    assert rto.estimate(reactor, halves).parameters == fitted(TANK, frame).parameters
    twins = rto.estimate(reactor, [saved(frame), saved(tank(8, levels=2), "twin.csv")], fit="dynamic")
    assert len(twins.periods) == 2 and is_true(twins)


def test_a_burst_of_huge_fault_codes_spoils_no_later_period():
    frame = tank(9)
    frame.iloc[5:9, 2] = frame.iloc[50:54, 3] = frame.iloc[140, 1] = 3.4e38
    result = fitted(TANK, frame, loss="squares")
    assert len(result.periods) == 6 and is_true(result) and result.parameters["k1"].std < 1e-5
