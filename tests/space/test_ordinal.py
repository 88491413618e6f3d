"""Listed values whose neighbours are alike."""

import jax.numpy as jnp
import numpy as np
import pytest

import mfosemo_jax as mf
from mfosemo_jax._space.encoding import encoding_of

OHMS = [22, 27, 33, 39]


def problem(kind, values=OHMS):
    return mf.Problem(mf.Space(r=kind(values)), [mf.Objective("f")])


@pytest.mark.parametrize("values", [OHMS, OHMS[::-1], ["low", "medium", "high", "highest"]])
def test_the_model_sees_distances_that_grow_along_the_list(values):
    def distances(kind):
        encoding = encoding_of(problem(kind, values).space)
        features = encoding.features(encoding.encode({"r": jnp.arange(4)}, np.float32))
        return np.linalg.norm(features[1:] - features[:1], axis=1)

    np.testing.assert_allclose(distances(mf.Ordinal), [0.25, 0.5, 0.75])
    np.testing.assert_allclose(distances(mf.Choice), 1, rtol=1e-6)


def test_a_choice_of_a_study_may_become_ordered_and_take_in_a_value_between(tmp_path):
    mf.Study(path := tmp_path / "study.db", problem(mf.Choice, [33, 22, 39, 27])).observe({"r": 33}, [0], [1])
    assert "ordered" in str(mf.Study(path, problem(mf.Ordinal)).changes[0].differences)
    mf.Study(path, problem(mf.Ordinal, [22, 27, 30, 39]), change_space=True)
    study = mf.Study(path)
    assert type(study.problem.space.parameters["r"]) is mf.Ordinal and study.to_dataframe().r.tolist() == [33]
    points = encoding_of(study.problem.space).encode({"r": np.array([2, 4])}, np.float64, np)
    assert points.ravel().tolist() == [0.625, np.inf]  # 33 is not taken for a value beyond 39


def test_a_problem_file_orders_values_and_numbers_out_of_order_are_refused(tmp_path):
    (file := tmp_path / "part.toml").write_text("inputs.r = { values = [22, 27], ordered = true }\nobjectives.f = {}")
    assert mf.load_problem(file).space == mf.Space(r=mf.Ordinal([22, 27])) != mf.Space(r=mf.Choice([22, 27]))
    with pytest.raises(ValueError, match="rising or falling"):
        mf.Ordinal([22, 39, 27])
