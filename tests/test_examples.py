"""Every example, at a small size. Those for sweeps, resuming and external simulators run with their features."""

import math
import re
import runpy
import sys

import matplotlib
import numpy as np
import pytest
from campaign_problems import ROOT
from matplotlib import pyplot

matplotlib.use("agg")

TABLE = ROOT.parent / "shared" / "data" / "nmt" / "sw-en.csv"


@pytest.fixture
def example(tmp_path, monkeypatch, capsys):
    """Runs a script in this process, which saves importing JAX again, and returns what it printed."""

    def example(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(ROOT / "examples" / name), run_name="__main__")
        pyplot.close("all")
        return capsys.readouterr().out

    return example


def numbers(pattern, text):
    return [float(number) for number in re.findall(pattern, text)]


@pytest.mark.optimised
def test_quick_start(example, tmp_path):
    output = example("quick_start.py", "--budget", 10, "--plot", "front.png")
    assert numbers(r"Front measured at the top fidelity: (\d+)", output)[0] > 0
    assert (tmp_path / "front.png").read_bytes().startswith(b"\x89PNG")


def test_rocket(example):
    pytest.importorskip("diffrax")
    output = example("rocket.py", "--steps", 16)
    rows = [numbers(r"-?\d+\.\d+", line) for line in output.splitlines()[2:]]
    assert output.startswith("16 flights") and rows
    assert all(row[8] == pytest.approx(1 - row[1], abs=0.011) for row in rows)  # flatness, by its definition


@pytest.mark.skipif(not TABLE.is_file(), reason="the measured tables are not in ../shared/data")
def test_measured_table(example):
    output = example("measured_table.py", TABLE, "--budget", 5)
    (ours, random), costs = numbers(r"([\d.]+)%", output), numbers(r"% for ([\d.]+)", output)
    assert ours > 55 > random
    assert 105 - 21 < costs[0] <= costs[1] == 105  # less than one full evaluation is left


def test_sklearn_tuning(example):
    pytest.importorskip("sklearn")
    output = example("sklearn_tuning.py", "--budget", 6)
    measured = output.partition("Front measured")[2].partition("  reference")[0].splitlines()[2:]
    assert min(float(line.split()[4]) for line in measured) < 0.15  # guessing errs nine times in ten


def test_sweep_settings(example, tmp_path):
    output = example("sweep_settings.py", "--budget", 8, "--seeds", 2, "--plot", "sweep.png")
    regrets = np.reshape(numbers(r"([\d.]+)%", output), (3, 4))
    assert output.startswith("24 runs") and 0 < regrets.min() < regrets.max() <= 100
    assert (tmp_path / "sweep.png").read_bytes().startswith(b"\x89PNG")


def test_gp_alone(example):
    error, minimum, _, _, slope, _ = numbers(r"-?\d+\.\d+", example("gp_alone.py"))
    assert error < 0.5 and minimum == pytest.approx(3 * math.pi / 16, abs=0.01)
    assert slope == pytest.approx(80 * math.cos(3.2), rel=0.05)


def test_own_parts(example):
    output = example("own_parts.py")
    assert numbers(r"(\d+) measured", output) == [7] * 3  # one for each 0.23 of the 17 cheap queries' 1.7
    assert 0.49 < np.median(numbers(r"hypervolume ([\d.]+)", output)) < 0.554  # all would give 0.554


def test_swapped_part(example):
    output = "".join(example("swapped_part.py", "--seed", seed) for seed in range(5))
    lowest = [list(map(float, pair.split())) for pair in re.findall(r"Lowest values: \[(.*?)\]", output)]
    branin, currin = np.median(lowest, axis=0)
    assert "DirectionSolver" in output and branin < 1 and currin < 1.3 and "nan" not in output


def test_custom_acquisition(example):
    volumes = numbers(r"true hypervolume of ([\d.]+)", example("custom_acquisition.py", "--budget", 16))
    assert np.median(volumes) > 55 and max(volumes) < 59.5  # the true front's is 59.4
