"""Values among a program's other output."""

import io
import math
import random
import re
import tomllib
import tracemalloc
from decimal import Decimal

import numpy as np
import pytest

from mfosemo_jax._external import placeholders, reading
from mfosemo_jax._external.reading import Rule


def read_values(text, names, rules=None):
    return reading.read_values(io.BytesIO(text.encode()), names, rules)


def read(text, names=("mass", "sag"), **patterns):
    found = read_values(text, names, {name: Rule(pattern) for name, pattern in patterns.items()})
    return [found[name].value if name in found else "absent" for name in names]


@pytest.mark.parametrize(
    "text",
    [
        "mass = 1.5\nsag = -250",
        "Solver 4.2\r\niteration 1 0.5\r\nsag=-2.5e2\r\nmass : 1.5 kg\r\nDone in 3 s\r\n",
        " MASS =  1.5D+00\n SAG  = -0.25d+003",
        "mass=1.5,sag=-250.",
        "x1 = 3 mass = 1.5 e2 = 4\nsag: -250 x2: 5\ndiverged = false",
        "[12:00] result: mass = 1.5kg; sag = −250 mm",
        "mass (kg) = +1.5\nsag [mm]: -250",
        "\x1b[32mmass\x1b[0m = 1.5\nsag = -250",
        "mass = 9\nsag = 9\nmass = 1.5\nsag = -250",
        "mass = 1.5\nsag = -250\nmax sag = 9\nrib_mass = 9\nrib.mass = 9",
        "iteration 1: mass = 9, sag = 9\nFinal mass = 1.5\nFinal sag = -250",
        'starting {not json\n{"step": 1}\n{"mass": 9, "sag": 9}\nresult {"sag": -250, "mass": 1.5, "ok": true} bye',
        '{\n  "mass": 1.5,\n  "sag": "-250",\n  "rib": {\n    "mass": 9\n  }\n}',
        '{"results": {"mass": 1.5, "sag": -250}}',
        "{'mass': 1.5, 'sag': -250}",
        "1.5 -250",
        "Step 1 of 1\n1.5D0, -2.5E+02\nBye\n",
        "time,sag,mass\n1,9,9\n2,-250,1.5",
        '"note";"Sag (mm)";"mass";\r\n"ok";"-250";"1.5";',
        "# step sag mass\n1 9 9\n2 -250 1.5\nDone in 3 s",
        "Computing mass and sag\n1.5 -250",
        "mass\u00a0=\u00a01.5\u00a0kg\nsag = -250",
        "mass = 9\nsag = 9\nFinal: mass = 1.5, sag = -250",
        "total mass = 1.5\nstep 1: max sag = 9\nstep 20: max sag = -250",
        "mass = 1.5\nsag = -250\nsag (limit) = 9\nsag = 9 (allowed)",
        "mass = 1.5 +/- 0.1\nsag = -2.500000e+02 at=  1.2e-06",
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
        ("3 *****", [3, None]),
        ("mass: 9\nsag: 9\nmass: - 1.5\nsag: –2", [None, None]),
        ("mass,sag\n1,2\n3,n/a", [3, None]),
        ("mass,sag\n1,2\n3,5,4,5", [None, None]),
        ("mass sag\n1 2\nDIVERGED", [None, None]),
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


@pytest.mark.parametrize(
    ("printed", "value"),
    [
        *{"950n": 950e-9, "1.2u": 1.2e-6, "1.5meg": 1.5e6, "4k7": 4700, "-2n2": -2.2e-9, "3.3µ, next": 3.3e-6}.items(),
        *{"1.5 E+03": 1500, "0.15E 04": 1500, "1\u202f234.5 kg": 1234.5, "5/s": 5, "7.": 7}.items(),
        *{"1.5 kg": 1.5, "3 m": 3, "12V": 12, "300 K": 300, "5%": 5, "2 n = 3": 2, "5eV": 5}.items(),
        ("1" + "0" * 200, 1e200),
    ],
)
def test_a_notation_that_has_one_meaning(printed, value):
    assert read(f"mass = {printed}\nsag = 1") == [value, 1]


def advice(found):
    """Each pattern that a doubt offers, as a problem file would read it."""
    offered = re.findall(r"pattern = (?:'[^']*'|\"(?:[^\"\\]|\\.)*\")", found.doubt)
    return [tomllib.loads(line)["pattern"] for line in offered]


@pytest.mark.parametrize(
    ("text", "meanings"),
    [
        ("mass = 1 234.5 kg", [1]),
        ("[12:00] mass (t): 3m", [3]),
        ("mass = 4.7 k", [4.7]),
        ("mass = 1h30", [1]),
        ("mass = 2 x 10^3", [2]),
        ("max mass = 200\nallowable mass = 250", [200, 250]),
        ("step 1: rib's mass = 2\nstep 1: skin mass = 3\nstep 22: rib's mass = 4", [3, 4]),
        ("target mass = 250", [250]),
        ("mass = 1.5 kg\nmass = 3.3 lb", [1.5, 3.3]),
        ("mass (dry) = 1\nmass (wet) = 2", [1, 2]),
        ("Final mass = 1\nmass = 2", [1, 2]),
        ('{"rib": {"mass": 1}, "skin": {"mass": 2}}', [1, 2]),
        ("iter residual\n1 0.5", [1]),
        ("1 0.5\nRestarting.\n2 0.25", [2]),
    ],
)
def test_a_doubt_gives_no_value_but_a_pattern_for_each_meaning(text, meanings):
    found = read_values(text, ["mass", "sag"])["mass"]
    assert found.value is None and (found.source in text or text.startswith("{"))
    assert [read(text, ["mass"], mass=pattern)[0] for pattern in advice(found)] == meanings


@pytest.mark.parametrize(
    ("pattern", "text", "value"),
    [
        (r"M ([\d.]+)", "M 1.5e-3", None),
        (r"M ([\d.]+)", "M 950n", 950e-9),
        (r"M.*([\d.]+)", "M 12.5", None),
        (r"M\D*([\d.]+)", "M -12.5", None),
        (r"M (\S+)", "M 1 234.5", None),
        (r"M (\S+)", "M 0.15E 04", None),
        (r"M (\d+)", "M 1,5", None),
        (r"M (\S+)", "M 1.5 2.5", 1.5),
        (r"M,([^,]+)", "M,1.5,2.5", 1.5),
        (r"M.{7}(.{8})", "M1.0E+00-2.0E+00-3.0E+00", -2),
    ],
)
def test_a_pattern_takes_a_whole_number_or_none(pattern, text, value):
    assert read(text, ["mass"], mass=pattern) == [value]


@pytest.mark.parametrize(
    ("printed", "rule", "value"),
    [
        ("3m", Rule(unit="V"), None),
        ("3m", Rule(unit=""), 0.003),
        ("950n", Rule(unit="s"), 950e-9),
        ("350 K", Rule(unit="degC"), None),
        ("3 m", Rule(unit="ft"), None),
        ("1500 [g]", Rule(unit="kg"), 1.5),
        ("3.3 (lb)", Rule(unit="kg"), None),
        ("2.2MA", Rule(unit="A"), None),
        ("1 234.5 kg", Rule(decimal="."), 1234.5),
        ("3m", Rule(unit="m"), 3),
        ("3 m", Rule(unit="mm"), 3000),
        ("1.2 us", Rule(unit="ns"), 1200),
        ("2M", Rule(unit=""), None),  # SPICE means milli
        ("2 MHz", Rule(unit="Hz"), 2e6),
        ("2k", Rule(unit="mV"), None),
        ("2 min", Rule(unit="s"), None),
        ("2 mm^2", Rule(unit="m^2"), None),
        ("1.234,5 kg", Rule(decimal=","), 1234.5),
        ("1.5", Rule(decimal=","), None),
        ("1,234.5", Rule(decimal="."), 1234.5),
        ("1,5", Rule(decimal="."), None),
    ],
)
def test_a_stated_unit_or_decimal_mark_settles_a_number(printed, rule, value):
    assert read_values(f"mass = {printed}", ["mass"], {"mass": rule})["mass"].value == value


@pytest.mark.parametrize("text", ["time [ms] = 950", "step,time (ms)\n1,950"])
def test_a_unit_beside_the_name_is_converted_too(text):
    assert read_values(text, ["time"], {"time": Rule(unit="s")})["time"].value == 0.95
    assert read_values(text, ["time"])["time"].value == 950


FAILURES = [
    "Solution diverged: residual 1e30",
    "Run aborted: licence lost",
    "Divergence detected",
    "*** ERROR: no convergence",
    "converged = false",
    "The solver did not converge.",
]


@pytest.mark.parametrize("failure", FAILURES)
@pytest.mark.parametrize("log", ["mass = 9.0\nmass = 5.0", "step mass\n1 9.0\n2 5.0", "5.0"])
def test_words_of_failure_after_a_value_refuse_it_with_or_without_a_pattern(log, failure):
    for rule in (Rule(), Rule(r"(\d\.0)$")):
        assert read_values(f"{failure}\n\n{log}\nIt ended with 0 errors", ["mass"], {"mass": rule})["mass"].value == 5
        found = read_values(f"{log}\n{failure}", ["mass"], {"mass": rule})["mass"]
        assert found.value is None and failure in found.doubt and "failure = " in found.doubt
        assert read_values(f"{log}\n{failure}", ["mass"], {"mass": rule._replace(failure="FATAL")})["mass"].value == 5


def test_a_line_of_success_can_be_required():
    rules = {"mass": Rule(success="^Normal termination")}
    assert read_values("mass = 5\nNormal termination", ["mass"], rules)["mass"].value == 5
    assert "no line of success" in read_values("mass = 5\nAbNormal termination", ["mass"], rules)["mass"].doubt


@pytest.mark.parametrize("last", ["********m", "NaNm"])
def test_the_last_line_counts_even_if_its_value_is_unreadable(last):
    (value,) = read(f"length = 9.0m\nlength = {last}", ["length"], length=r"^\s*length\s*=\s*([-+.\deE]+)\s*m")
    assert value is None or math.isnan(value)


def test_a_table_ends_where_its_rows_end():
    assert read("step mass sag\n1 2.1 0.9\n2 2.0 0.8\n\nnode x y\n1 10 20\n2 30 40") == [2.0, 0.8]
    assert read("step mass sag\n1 2.1 0.9\nNodes:\n1 10 20") == [None, None]


def test_a_unit_before_the_number_must_be_the_stated_one_too():
    assert read_values("mass (lb) = 3.3", ["mass"], {"mass": Rule(unit="kg")})["mass"].value is None


def test_all_of_a_long_log_is_searched_in_bounded_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(reading, "_WINDOW", 2**17)
    (tmp_path / "log").write_text("m = 9\n" + "iteration line\n" * 200_000 + "m = 1\n" + "node 1 2 3\n" * 300_000)
    tracemalloc.start()
    with (tmp_path / "log").open("rb") as log:
        assert reading.read_values(log, ["m"])["m"].value == 1
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (tmp_path / "log").stat().st_size / 3


@pytest.mark.parametrize("line", ["{} 1.5 2.5", "step {}: mass = 1.5, sag = 2.5"])
def test_a_log_reads_alike_wherever_its_windows_end(monkeypatch, line):
    monkeypatch.setattr(reading, "_WINDOW", 400)
    monkeypatch.setattr(reading, "_OVERLAP", 60)
    for count in range(20, 120):
        text = "\n".join(["step mass sag", *map(line.replace("5", "9").format, range(count)), line.format(0)])
        assert read(text) == [1.5, 2.5] and read(f"{text}\nAborted\n{'and so on' * count}") == [None, None]


def random_log(rng):
    """A log with iterates, a unit, and perhaps a second table or a failure; and its result in kg, if it has one."""
    unit, factor = rng.choice([("kg", 1), ("g", 1e-3), ("mg", 1e-6), ("lb", None), ("t", None), ("K", None)])
    iterates = [round(rng.uniform(1, 900), 2) for _ in range(rng.randint(1, 4))]
    shown = [*iterates[:-1], rng.choice([iterates[-1]] * 5 + ["*****", "NaN"])]
    form = rng.choice(["mass = {v} {u}", "mass = {v} [{u}]", "Mass ({u}): {v}", "step 3: mass [{u}] = {v}", "table"])
    if form == "table":
        gap = rng.choice([" ", ",", ";", "\t"])
        lines = [gap.join(["step", f"mass ({unit})", "sag"]), *(gap.join(map(str, (7, each, 0.5))) for each in shown)]
    else:
        gap, lines = " ", [form.format(v=each, u=unit) for each in shown]
    if rng.random() < 0.5:
        between = rng.choice([[], [""], ["", "Nodes:"], ["-----"]]) + rng.choice(
            [[gap.join(["node", "x", "y"])]] * 3 + [["z"]]
        )
        lines += [*between, gap.join("123"), gap.join("456")]
    if failed := rng.random() < 0.3:
        lines.append(rng.choice(FAILURES))
    sound = factor and not failed and shown[-1] == iterates[-1]
    return "\n".join(["Solver 4.2", *lines]), iterates[-1] * factor if sound else None


def test_no_log_with_a_unit_a_second_table_or_a_failure_is_read_as_a_wrong_number():
    rng, right, sound = random.Random(0), 0, 0
    for _ in range(3000):
        text, truth = random_log(rng)
        found = read_values(text, ["mass", "sag"], {"mass": Rule(unit="kg")}).get("mass")
        value = None if found is None or found.value is None or math.isnan(found.value) else found.value
        assert value is None or (truth is not None and value == pytest.approx(truth, rel=1e-12)), text
        right, sound = right + (value is not None), sound + (truth is not None)
    assert right > 0.9 * sound  # refusing everything would pass too


def notations(rng):
    """A random number in each way of writing it, with the exact value that the text stands for."""
    digits = Decimal(rng.randrange(1, 10 ** rng.randint(1, 7))).scaleb(-rng.randint(0, 4)) * rng.choice([1, 1, -1])
    power, plain, grouped = rng.randint(-12, 12), f"{digits:f}", f"{digits:,f}"
    for form in (
        "e{}",
        "E{:+03}",
        "D{:+03}",
        "E{: 03}",
        " E{:+03}",
        " e {}",
        "e{:+3}",
        "x10^{}",
        " × 10^{}",
        "*10**{}",
    ):
        yield plain + form.format(power), digits.scaleb(power)
    yield f"{plain}·10{str(power).translate(str.maketrans('-0123456789', '⁻⁰¹²³⁴⁵⁶⁷⁸⁹'))}", digits.scaleb(power)
    yield from ((f"{uncertain}e{power}", digits.scaleb(power)) for uncertain in (f"{plain}(3)", f"({plain} ± 0.1)"))
    prefixes = {"a": -18, "f": -15, "p": -12, "n": -9, "u": -6, "µ": -6, "m": -3, "k": 3, "K": 3, "M": 6, "meg": 6}
    for prefix, exponent in (prefixes | {"MEG": 6, "x": 6, "G": 9, "g": 9, "T": 12, " k": 3, " million": 6}).items():
        yield plain + prefix, digits.scaleb(exponent)
        if "." in plain and " " not in prefix:
            yield plain.replace(".", prefix), digits.scaleb(exponent)
    for group, point in [*((mark, ".") for mark in ", '_’\u00a0\u2009"), (" ", ","), ("", ",")]:
        yield grouped.translate(str.maketrans({",": group, ".": point})), digits
    whole = abs(int(digits)) + 1
    yield from (
        (text, whole + Decimal("0.5")) for text in (f"{whole} 1/2", f"{whole}½", f"{whole}:30", f"{whole}h 30m")
    )
    yield from ((text, Decimal(whole) / 4) for text in (f"{whole}/4", f"{whole} / 4"))
    yield from ((text, Decimal(-whole)) for text in (f"{whole}-", f"- {whole}", f"−{whole}", f"–{whole}"))
    yield from ((text, Decimal(whole)) for text in (hex(whole), bin(whole), oct(whole), f"{whole}"))
    yield f"10^{abs(power)}", Decimal(1).scaleb(abs(power))


def test_a_printed_number_is_never_read_as_another():
    rng, right, refused = random.Random(0), 0, 0
    for _ in range(60):
        for printed, value in notations(rng):
            tail = rng.choice(["", "", " kg", ", sag = 2", "; done", " (converged)", "\r\n"])
            named = read(f"mass {rng.choice('=:')} {printed}{tail}", ["mass", "sag"])
            in_json = read(f'{{"mass": "{printed}"}}', ["mass"])
            by_pattern = read(f"TOTAL {printed}{tail}", ["mass"], mass=r"TOTAL (.+)")
            for found in (named[0], in_json[0], by_pattern[0], read(printed, ["mass"])[0]):
                assert found in (None, "absent", float(value)), printed + tail
                right, refused = right + (found == float(value)), refused + (found != float(value))
    assert right > refused / 3  # refusing everything would pass too


@pytest.mark.parametrize(
    ("first", "then", "order", "doubt"),
    [
        ("mass = 950 mg", "mass = 1.2 g", 1, 'unit = "mg"'),
        ("mass = 200\nrib mass = 3", "rib mass = 3", 1, "kind of line is 'rib'"),
        ("step 1: mass = 9\nFinal mass = 2", "step 7: mass = 5", 1, "was 'final'"),
        ("1 2", "1 2", -1, "was 'plain number 1'"),
    ],
)
def test_an_output_is_read_as_it_was_in_earlier_trials(tmp_path, first, then, order, doubt):
    def mass(text, order=1):
        return reading.as_before(read_values(text, ["mass", "sag"][::order]), tmp_path, "program")["mass"]

    assert mass(first).value is not None and read(then, ["mass", "sag"][::order])[::order][0] is not None
    assert mass(then, order).value is None and doubt in mass(then, order).doubt
    assert mass(first).value is not None


def test_placeholders_leave_other_braces_and_the_values_alone():
    values = {"t": 0.1, "wall time": 3, "name": "{t}; $(ls)", "on": True}
    text = '{"a": {t}, "b": {"c":{wall time}}} { t } ${HOME} {{t}} {t:8.3f} {name} {on} {1}'
    assert placeholders.fill(text, values) == '{"a": 0.1, "b": {"c":3}} { t } ${HOME} {t}    0.100 {t}; $(ls) true {1}'
