"""Values among a program's other output."""

import math

import numpy as np
import pytest

from mfosemo_jax._external import placeholders
from mfosemo_jax._external.reading import read_values


def read(text, names=("mass", "sag"), **patterns):
    found = read_values(text, names, patterns)
    return [found[name].value if name in found else "absent" for name in names]


@pytest.mark.parametrize(
    "text",
    [
        "mass = 1.5\nsag = -250",
        "Solver 4.2\r\niteration 1 0.5\r\nsag=-2.5e2\r\nmass : 1.5 kg\r\nDone in 3 s\r\n",
        " MASS =  1.5D+00\n SAG  = -0.25d+003",
        "mass=1.5,sag=-250.",
        "[12:00] result: mass = 1.5kg; sag = −250 mm",
        "mass (kg) = +1.5\nsag [mm]: -250",
        "\x1b[32mmass\x1b[0m = 1.5\nsag = -250",
        "mass = 9\nsag = 9\nmass = 1.5\nsag = -250",
        "mass = 1.5\nsag = -250\nmax sag = 9\nrib_mass = 9\nrib.mass = 9\nmass: converged",
        "iteration 1: mass = 9, sag = 9\nFinal mass = 1.5\nFinal sag = -250",
        'starting {not json\n{"step": 1}\n{"mass": 9, "sag": 9}\nresult {"sag": -250, "mass": 1.5, "ok": true} bye',
        '{\n  "mass": 1.5,\n  "sag": "-250",\n  "rib": {\n    "mass": 9\n  }\n}',
        '{"results": {"mass": 1.5, "sag": -250}}',
        "{'mass': 1.5, 'sag': -250}",
        "1.5 -250",
        "step 1\n1 2\n3 4\n1.5D0, -2.5E+02\nBye\n",
        "Results of run 7\n1.5\n-250\n",
        "[1.5, -250]",
        "\ufeff1.5;-250",
    ],
)
def test_each_form_gives_the_same_values(text):
    assert read(text) == [1.5, -250]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("mass = 1.5\n1 2", [1.5, "absent"]),
        ("mass = 1,5\nsag = 1/2", [None, None]),
        ("mass = 1\nsag = 2\nmass = *******", [None, 2]),
        ("mass = 1.#QNAN\nsag =\n3", [None, None]),
        ("mass = 1.2.3\nsag = infeasible", [None, None]),
        ('{"mass": true, "sag": [1]}', [None, None]),
        ("1 2\n1 2 3", ["absent"] * 2),
        ("1,5 2,5", ["absent"] * 2),
        ("1 2\n3 *****", [3, None]),
        ("", ["absent"] * 2),
    ],
)
def test_what_is_no_value_is_not_guessed(text, expected):
    assert read(text) == expected


def test_special_numbers():
    assert read("mass = 0.15-100\nsag = -Infinity") == [0.15e-100, -math.inf]
    assert np.isnan(read("mass = NaN\nsag = -nan(ind)") + read('{"mass": null, "sag": NaN}')).all()


def test_names_that_hold_each_other_or_symbols():
    assert read("total mass = 2\nL/D (max) = 3", ["mass", "total mass", "L/D (max)"]) == ["absent", 2, 3]
    assert read("T = 1\nt = 2", ["t", "T"]) == [2, 1]
    assert read('{"gr\\u00f6\\u00dfe": 4}', ["größe"]) == [4]


def test_a_pattern_reads_its_last_match():
    assert read("TOTAL 9\nTOTAL 1.5D0\nmass = 9\nsag = 2", mass=r"^TOTAL +(\S+)") == [1.5, 2]


def test_every_float_is_read_back_exactly():
    rng = np.random.default_rng(0)
    for a, b in (rng.normal(size=(200, 2)) * 10.0 ** rng.integers(-300, 300, (200, 2))).tolist():
        assert read(f"mass = {a!r}\nsag = {b:.17E}".replace("E", "D")) == read(f"{a!r} {b!r}") == [a, b]


def test_placeholders_leave_other_braces_and_the_values_alone():
    values = {"t": 0.1, "wall time": 3, "name": "{t}; $(ls)", "on": True}
    text = '{"a": {t}, "b": {"c":{wall time}}} { t } ${HOME} {{t}} {t:8.3f} {name} {on} {1}'
    assert placeholders.fill(text, values) == '{"a": 0.1, "b": {"c":3}} { t } ${HOME} {t}    0.100 {t}; $(ls) true {1}'
