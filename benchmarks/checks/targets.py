"""A target against the two ways to do without one: a band on the raw value, and the distance as an objective."""

import jax.numpy as jnp
import moocore
import numpy as np
from scipy.stats import qmc

import mfosemo_jax as mf
from benchmarks import tables

TARGET, WIDTH, REFERENCE = 7.0, 0.25, [1.0, 0.7]
SEEDS, BUDGET = 10, 30


def bath(x, xp=jnp):
    """A pH that crosses its target on a plane, and two objectives that trade off along that."""
    acid, salt, heat = x
    ph = TARGET + 3 * xp.tanh(2.5 * (acid - 0.3 - 0.4 * salt))
    cost, waste = (salt - 0.2) ** 2 + (heat - 0.3) ** 2 + 0.3 * acid, (salt - 0.8) ** 2 + (heat - 0.7) ** 2
    return xp.stack([cost, waste, ph])


def volumes(xs):
    """The hypervolume with the distance as a third objective, and that of the other two within the band."""
    y = bath(np.transpose(xs), np).T
    y[:, 2] = np.abs(y[:, 2] - TARGET)
    within = y[y[:, 2] <= WIDTH, :2]
    return np.array([moocore.hypervolume(y, ref=[*REFERENCE, WIDTH]), moocore.hypervolume(within, ref=REFERENCE)])


def best_volumes():
    """Of designs that are solved for a pH, from the target down to the band's edge, where the cost is least."""
    share, salt, heat = qmc.Sobol(3, seed=0).random(2**17).T
    below = WIDTH * (1 - 1e-9) * np.clip(1.5 * share - 0.25, 0, 1)
    return volumes(np.column_stack([0.3 + 0.4 * salt - np.arctanh(below / 3) / 2.5, salt, heat]))


def regrets(way):
    """By each of the `volumes`, for each seed."""
    objectives, values = [mf.Objective("cost"), mf.Objective("waste")], lambda x, _: bath(x)
    if way == "band":
        band = mf.Constraint("ph", lower=TARGET - WIDTH, upper=TARGET + WIDTH)
        fields = {"objectives": objectives, "reference": REFERENCE, "constraints": [band]}
    else:
        ph = mf.Objective("ph", target=TARGET if way == "target" else None)
        fields = {"objectives": [*objectives, ph], "reference": [*REFERENCE, WIDTH]}
    evaluate = (lambda x, _: bath(x).at[2].set(abs(bath(x)[2] - TARGET))) if way == "distance" else values
    results = mf.sweep(mf.Problem(mf.Box([0] * 3, [1] * 3), evaluate=evaluate, coupled=True, **fields), BUDGET, SEEDS)
    return 1 - np.array([volumes(result.history.x) for result in results]) / best_volumes()


def test_a_target_misses_less_than_a_band_or_a_distance():
    """`pytest -s` prints the means with their intervals, by both scores."""
    found = {way: regrets(way) for way in ("target", "band", "distance")}
    for way, each in found.items():
        print(way, *(tables.estimate(score[None]) for score in each.T))
        assert each.min() > 0
    assert found["target"][:, 0].mean() < 0.5 * min(found["band"][:, 0].mean(), found["distance"][:, 0].mean())
