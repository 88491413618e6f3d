import numpy as np
from made_up import made_up

from mfosemo_jax._campaign import capacity


def test_a_sample_keeps_the_best_trials_and_the_rare_fidelity():
    y, levels = np.random.default_rng(0).random((3000, 2)), np.arange(3000) % 30 == 0
    result = made_up(y, np.column_stack([levels, levels]).astype(int))
    chosen = {trial.id for trial in capacity.sample(result.problem, result.trials)}
    best = {at for at in np.flatnonzero(~levels) if not (y[~levels] < y[at]).all(axis=1).any()}
    assert len(chosen) == 511 and chosen >= best | set(np.flatnonzero(levels))
