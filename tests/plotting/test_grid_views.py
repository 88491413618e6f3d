"""What is shown of a study with a grid of 64 fidelities stays short, and leaves no spending out."""

import numpy as np
import pytest
from known_model import known
from matplotlib.figure import Figure
from page_reading import cells

import mfosemo_jax as mf

GRID = mf.FidelityGrid(lambda mesh, steps: mesh**2 * steps, mesh=range(1, 9), steps=range(1, 9))
LEVELS = [63] * 8 + [40] * 9 + list(range(10, 20))
SHOWN = [GRID.settings[level] for level in (15, 16, 17, 18, 19, 40)]  # the most was spent on these


def name(setting):
    return "mesh={mesh}, steps={steps}".format(**setting)


@pytest.fixture(scope="module")
def result():
    def formula(xs):
        return np.column_stack([1 + xs[:, 0], 2 - xs[:, 0] + xs[:, 1]])

    problem = mf.Problem(
        mf.Box([0, 0], [1, 1]), [mf.Objective(name, GRID) for name in "ab"], None, [4, 4], coupled=True
    )
    xs, trials = np.random.default_rng(0).random((len(LEVELS), 2)), []
    for at, (x, y, level) in enumerate(zip(xs, formula(xs), LEVELS, strict=True)):
        trials.append(mf.Trial(at, x, np.array([GRID.settings[level]] * 2), 1.0 + level, "complete", y))
    return known(problem, formula, xs, trials=trials)


def test_the_summary_and_the_plots(result):
    lines = result.summary(full=True).splitlines()
    assert max(map(len, lines)) <= 120 and sum("mesh=" in line for line in lines) == 12 + 2 * 6
    assert len(result.sources) == 2 * 63
    ax = mf.plotting.spend(result, Figure().add_subplot())
    assert [layer.get_label() for layer in ax.collections] == ["other settings", *map(name, SHOWN), "mesh=8, steps=8"]
    assert ax.collections[-1].get_paths()[0].vertices[:, 1].max() == pytest.approx(result.cost)
    for level, drawn, count in ((None, SHOWN[-1], 9), (SHOWN[0], SHOWN[0], 1)):
        ax = mf.plotting.fidelity(result, Figure().add_subplot(), level=level)
        assert (
            ax.get_xlabel().startswith(name(drawn)) and f"top predicted ({count})" in ax.get_legend_handles_labels()[1]
        )
    *_, (_, figure) = mf.plotting._report._figures([result])
    assert len(figure.axes) == 2 * 6


def test_the_page(opened, result):
    with opened(result) as page:
        assert [row[1] for row in cells(page, "#sources")] == [*map(name, SHOWN)] * 2
        assert "(mesh=8, steps=8)" in page.inner_text("#chosen")
