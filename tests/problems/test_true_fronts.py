"""True fronts, against formulas and against the benchmark's own search."""

import math

import jax
import moocore
import numpy as np
import pytest

import mfosemo_jax as mf
from benchmarks import store

TRUTH = store.truths()


@pytest.mark.parametrize("name", ["branin-currin-constrained", "branin-currin-failing", "shekel-park-park", "zdt3"])
def test_a_front_has_the_known_hypervolume(name):
    problem, front = mf.problems.get(name), mf.problems.true_front(name)
    maximize = [objective.maximize for objective in problem.objectives]
    assert moocore.is_nondominated(front, maximise=maximize).all()
    gaps = 6e-3 if len(maximize) > 2 else 3e-4  # what so many points leave out of a surface, and of a curve
    assert mf.pareto.hypervolume(front, problem.reference, maximize) == pytest.approx(TRUTH[name]["hypervolume"], gaps)


def test_the_dtlz_fronts_cover_a_sphere_and_a_simplex():
    sphere = mf.problems.true_front("dtlz2")
    assert mf.pareto.hypervolume(sphere, [1.1] * 3) == pytest.approx(1.1**3 - math.pi / 6, 6e-3)
    np.testing.assert_allclose(np.linalg.norm(mf.problems.true_front("dtlz2-6"), axis=1), 1, 1e-5)
    np.testing.assert_allclose(mf.problems.true_front("dtlz1").sum(axis=1), 0.5, 1e-5)


def test_no_random_launch_beats_the_rockets_front():
    problem, front = mf.problems.rocket(), mf.problems.true_front("rocket")
    with jax.enable_x64(True):
        top, x = np.array(problem.top_fidelity), np.random.default_rng(0).random((256, 3))
        launches = np.asarray(jax.jit(jax.vmap(lambda x: problem.evaluate(x, top)))(x))
    alone, both = (mf.pareto.hypervolume(y, problem.reference, True) for y in (front, np.vstack([front, launches])))
    assert [both, TRUTH["rocket"]["hypervolume"]] == pytest.approx([alone, alone], 1e-3)


def test_a_problem_without_a_known_front_is_refused():
    with pytest.raises(ValueError, match="Unknown problem 'cantilever'"):
        mf.problems.true_front("cantilever")
