import contextlib
import unicodedata
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components
from support import ONE_KNOB, merged, one_knob

import rto
from rto.config.files import MAX_BYTES
from rto.model.graph import evaluation_order

FILE = """\
name = "Réacteur"

[setpoints]
flow = { start = 1, min = 0, max = 4, unit = "m³/h" }

[parameters]
"débit" = 3

[equations]
level = "2*flow"

[measurements]
level = { noise = 0.01 }

[objective]
minimize = "(level - débit)^2"
"""


def save(text, name="app.toml"):
    Path(name).parent.mkdir(exist_ok=True)
    Path(name).write_text(text, encoding="utf-8")
    return name


def complaint(application):
    with pytest.raises(rto.InputError) as caught:
        rto.check(application)
    return str(caught.value)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("2*flow", "2*flwo", ["equations.level", "unknown name 'flwo'", "Did you mean 'flow'"]),
        ("2*flow", "2*flow + heat", ["equations.level", "'heat'", "Give it an equation"]),
        ("2*flow", "2*(flow", ["equations.level", "not closed"]),
        ("2*flow", "log(flow - 1)", ["equations.level", "not a finite number", "flow = 1"]),
        ("(level - débit)^2", "sqrt(level - débit)", ["objective.minimize", "level = 2"]),
        ("2*flow", "level + flow", ["equations.level", "nothing fixes the value of 'level'"]),
        ("2*flow", "level^2 + flow", ["equations.level", "no steady solution"]),
        ("min = 0", "min = 5", ["setpoints.flow", "min (5) is above max (4)"]),
        ("start = 1", "start = 9", ["setpoints.flow", "start (9) is above max (4)"]),
        ("start = 1", "start = nan", ["setpoints.flow.start", "not a number"]),
        ("start = 1", "start = true", ["setpoints.flow.start", "not a number"]),
        ("start = 1", 'start = "1 kg"', ["setpoints.flow.start", "without quotes"]),
        ("start = 1, ", "", ["setpoints.flow", "'start' is missing"]),
        ("start = 1", "start = 1,5", ["line 4", "decimals with a point"]),
        ("max = 4", "maxx = 4", ["setpoints.flow.maxx", "Did you mean 'max'"]),
        ("max = 4", "max_move = 0", ["setpoints.flow.max_move", "greater than 0"]),
        ("[equations]", "[equation]", ["equation: unknown key", "Did you mean 'equations'"]),
        ("minimize", "minimise", ["objective.minimise", "Did you mean 'minimize'"]),
        ('level = "2*flow"', 'level = "2*flow"\nlevel = "1"', ["line 11", "given twice"]),
        ('level = "2*flow"', 'level = "2*flow"\nflow = "1"', ["equations.flow", "at setpoints.flow"]),
        ('level = "2*flow"', 'level = "2*flow"\nt = "1"', ["equations.t", "fixed meaning"]),
        ('level = "2*flow"', 'level = "2*flow"\nFIC-101 = "1"', ["equations.FIC-101", "letters, digits"]),
        ('"2*flow"', "\u201c2*flow\u201d", ["line 10", "curly quotes"]),
        ("level = { noise", "levle = { noise", ["measurements.levle", "no equation", "'level'"]),
        ("level = { noise", "flow = { noise", ["measurements.flow", "[setpoints]"]),
        ("noise = 0.01", "noise = -1", ["measurements.level.noise"]),
        ('minimize = "(level - débit)^2"', "", ["objective", "exactly one"]),
        ('name = "Réacteur"', "format = 2", ["format", "upgrade"]),
        ('name = "Réacteur"', 'include = ["nowhere.toml"]', ["include", "nowhere.toml"]),
        ('name = "Réacteur"', 'include = ["app.toml"]', ["includes itself"]),
    ],
)
def test_a_mistake_names_the_file_the_key_and_a_remedy(old, new, words):
    assert old in FILE
    message = complaint(save(FILE.replace(old, new)))
    assert [word for word in ["app.toml: ", *words] if word not in message] == []


@pytest.mark.parametrize(
    ("added", "words"),
    [
        ('[optimizer]\nmethod = "isop"', ["optimizer.method", "'isope'"]),
        ('[optimizer]\nmode = "closed loop"', ["optimizer.mode", "'closed-loop'"]),
        ("[optimizer]\ngian = 1", ["optimizer.gian", "'gain'"]),
        ("[optimizer]\ngain = 2", ["optimizer.gain", "less than or equal to 1"]),
        ('[optimizer]\nmethod = "two-step"\nfilter = 0.5', ["optimizer.filter", "this method"]),
        ('[schedule]\nsample = "often"', ["schedule.sample", '"15min"']),
        ("[schedule]\nsample = 0", ["schedule.sample", "greater than 0"]),
        ('[schedule]\nwindow = "900d"', ["schedule.window", "100,000 samples"]),
        ('[constraints]\ntop = "level"', ["constraints.top", "compares nothing"]),
        ("[states]\nh = { start = 1 }", ["states.h", "'rate' is missing"]),
        ('[states]\nh = { start = 1, rate = "flow - 1" }', ["states.h", "nothing fixes"]),
        ('[algebraics]\nz = { start = 1, residual = "flow - 1" }', ["algebraics.z", "equation is missing"]),
        ("[horizon]\nlength = 1", ["horizon", "Add [states]"]),
        ("[subsystems.a.parameters]\nflow = 1", ["subsystems.a.parameters.flow", "Names are global"]),
        (
            '[connector]\nkind = "opcua"\nurl = "opc.tcp://127.0.0.1:1"',
            ["connector", "security must be said"],
        ),
        (
            '[connector]\nkind = "opcua"\nsecurity = "none"\nurl = "127.0.0.1"',
            ["connector.url", "opc.tcp://"],
        ),
        ('[connector]\nkind = "opcua"\nsecurity = "Basic256"', ["connector.security", "'Basic256Sha256'"]),
        ('[connector]\nurl = "opc.tcp://127.0.0.1:1"', ["connector", 'kind = "opcua"']),
        (
            '[connector]\nkind = "opcua"\nsecurity = "none"\nurl = "opc.tcp://127.0.0.1:1"\n'
            'tags.flow = "i=1"',
            ["connector.tags", "no tag for level"],
        ),
        ('[plant.equations]\nlevel = "3*flwo"', ["plant.equations.level", "'flow'"]),
        ('[plant.equations]\nlevel = "1/(flow - 1)"', ["plant.equations.level", "not a finite number"]),
        ('[plant.equations]\nflow = "1"', ["plant.equations.flow", "is a set point"]),
        ("[plant.setpoints]\nflw = { lag = 1 }", ["plant.setpoints.flw", "'flow'"]),
        ("[plant.measurements]\nlevel = { bais = 1 }", ["plant.measurements.level.bais", "'bias'"]),
        ("[[plant.events]]\nat = 1\nset = { level = 1 }", ["plant.events[1].set.level", "not a parameter"]),
        ('[[plant.faults]]\nat = 1\nsensor = "level"\nkind = "spike"', ["plant.faults[1]", "needs a size"]),
    ],
)
def test_mistakes_in_the_other_tables(added, words):
    message = complaint(save(f"{FILE}\n{added}\n"))
    assert [word for word in ["app.toml: ", *words] if word not in message] == []


def test_several_mistakes_are_reported_together():
    assert len(complaint(save(FILE.replace("2*flow", "2*a").replace("- débit", "- b"))).splitlines()) == 2


@pytest.mark.parametrize(
    "data",
    [
        FILE.encode("utf-8-sig"),
        FILE.encode("utf-16"),
        FILE.encode("utf-16-le"),
        FILE.encode("cp1252"),
        FILE.replace("\n", "\r\n").encode(),
        FILE.replace("\n", "\r").encode(),
        FILE.replace(" = ", "\xa0=\xa0").encode(),
        FILE.replace('"débit" =', unicodedata.normalize("NFD", '"débit" =')).encode(),
    ],
    ids=["bom", "utf-16", "utf-16-bare", "windows", "crlf", "cr", "no-break-space", "decomposed"],
)
def test_a_file_as_people_save_it(data):
    Path("app.toml").write_bytes(data)
    assert rto.load("app.toml").name == "Réacteur"
    assert rto.optimize("app.toml").setpoints == pytest.approx({"flow": 1.5})


def test_a_guessed_code_page_is_said():
    Path("app.toml").write_bytes(FILE.encode("cp1252"))
    assert "Windows-1252" in rto.check("app.toml").warnings[0]


@pytest.mark.parametrize(
    ("old", "new"),
    [('"Reactor"', '"性能"'), ("[parameters]", "[parameters]\n温度 = 3"), ('"debit"', '"温度"')],
    ids=["ends-in-a-backslash-byte", "bare-name", "quoted-name"],
)
def test_text_that_another_code_page_breaks_asks_for_utf_8(old, new):
    text = FILE.replace("é", "e").replace("³", "3").replace("Reacteur", "Reactor")
    Path("app.toml").write_bytes(text.replace(old, new).encode("cp932"))
    (line,) = complaint("app.toml").splitlines()
    assert line.endswith("Save the file as UTF-8.")


def test_a_slip_in_plain_letters_keeps_its_remedy_in_any_code_page():
    Path("app.toml").write_bytes(FILE.replace("0.01", "0,01").encode("cp1252"))
    assert complaint("app.toml").endswith("Write decimals with a point, as in 0.5.")


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("#" * (MAX_BYTES + 1), "too large"),
        ("a = " + "[" * 5000 + "]" * 5000, "nests more than"),
        ("a = " + "[" * 30 + "]" * 30, "nests more than"),
        ("a" + ".a" * 200_000 + " = 1", "nests more than"),
        ("", "nothing to move"),
    ],
    ids=["size", "recursion", "lists", "dotted-key", "empty"],
)
def test_limits(text, words):
    assert words in complaint(save(text))


def test_a_missing_file_suggests_an_example():
    assert "Did you mean 'williams-otto'" in complaint("williams_otto")


def test_the_including_file_wins_key_by_key():
    save(FILE, "parts/model.toml")
    save('include = ["model.toml"]\n[setpoints]\nflow = { max = 1.25 }', "parts/limits.toml")
    app = save('include = ["parts/limits.toml"]\n[objective]\nmaximize = "level"')
    assert rto.optimize(app).objective == pytest.approx(2.5)


def test_a_mistake_is_blamed_on_the_included_file():
    save(FILE.replace("2*flow", "2*flwo"), "model.toml")
    assert complaint(save('include = ["model.toml"]\n[equations]\nextra = "1"')).startswith("model.toml: ")


def test_python_tables_may_hold_numpy_numbers():
    app = one_knob(setpoints={"c": {"start": np.int64(1), "max": np.float32(2.5)}})
    assert rto.optimize(app).setpoints == pytest.approx({"c": 1.5})


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"setpoints": {"idle": 1}}, "set point idle"),
        ({"parameters": {"b": {"value": 1, "estimate": True}}}, "no measurement depends on b"),
        ({"states": {"x": {"start": 0, "rate": "c - x"}}, "constraints": {"top": "x <= 9"}}, "depends on x"),
        ({"plant": {"parameters": {"gian": 3}}}, "plant.parameters.gian"),
        ({"constraints": {"hot": "t <= 80"}}, "constraints.hot: t is the plant's clock"),
        (
            {"equations": {"z": "c"}, "constraints": {"top": "z <= 1"}, "plant": {"equations": {"z": "2*c"}}},
            "plant.equations.z: the objective or a constraint depends on this",
        ),
        ({"plant": {"measurements": {"y": {"delay": "1h"}}}}, "slower than [measurements]"),
        ({"plant": {"setpoints": {"c": {"lag": "1h"}}}}, "Lengthen settle"),
    ],
)
def test_likely_oversights_get_a_warning(changes, words):
    assert rto.check(one_knob()).warnings == []
    (warning,) = rto.check(one_knob(**changes)).warnings
    assert words in warning


KEYS = st.sampled_from(
    [*ONE_KNOB, "states", "schedule", "optimizer", "events", "c", "y", "start", "min", "value", "rate", "at"]
)
LEAVES = st.booleans() | st.integers() | st.floats() | st.sampled_from(["", "c", "y <= 1", "1h", "\0"])
JUNK = st.recursive(
    LEAVES, lambda inner: st.lists(inner, max_size=2) | st.dictionaries(KEYS, inner, max_size=2)
)


@settings(max_examples=400)
@given(st.lists(KEYS, min_size=1, max_size=3), JUNK)
def test_any_damage_is_accepted_or_refused_cleanly(path, value):
    for key in reversed(path):
        value = {key: value}
    with contextlib.suppress(rto.InputError):
        assert rto.check(rto.Application(**merged(ONE_KNOB, value))).status == "ok"


@given(st.lists(st.lists(st.integers(0, 7), max_size=3), min_size=8, max_size=8))
def test_equation_order_agrees_with_scipy(uses):
    ordered, looped = evaluation_order({str(i): [str(j) for j in used] for i, used in enumerate(uses)})
    _, labels = connected_components(
        np.array([[j in used for j in range(8)] for used in uses]), connection="strong"
    )
    assert looped == [str(i) for i in range(8) if (labels == labels[i]).sum() > 1 or i in uses[i]]
    assert sorted(ordered + looped) == list("01234567")
    for place, name in enumerate(ordered):
        assert {str(j) for j in uses[int(name)]} <= {*ordered[:place], *looped}


def test_a_chain_of_equations_may_be_longer_than_the_recursion_limit():
    chain = {f"e{i}": f"e{i + 1} + 1" for i in range(3000)} | {"e3000": "c"}
    app = rto.Application(setpoints={"c": 0}, equations=chain, objective={"minimize": "(e0 - 3002)^2"})
    assert rto.optimize(app).setpoints == pytest.approx({"c": 2})
