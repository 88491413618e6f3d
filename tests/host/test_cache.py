"""The lowered programs that the host keeps on disk."""

import dataclasses
import os
from unittest import mock

import jax
import optax
import pytest
from campaign_problems import BOWLS, finish, start

import mfosemo_jax as mf
from mfosemo_jax._core import start as first_design
from mfosemo_jax._host import cache, compiling, engine, notices

KEY = jax.random.key(0)


@pytest.fixture
def cache(tmp_path):
    jax.block_until_ready(jax.jit(abs)(1))  # JAX settles on the shared directory for its own files at first use
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield tmp_path / "mfosemo"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])


def test_a_program_keeps_the_structure_of_its_result_unless_its_file_is_damaged(tmp_path):
    path = tmp_path / "program"
    programs.write(path, lambda x: (mf.Prediction(2 * x, None), (x + 1,)), [1.0])
    program = programs.read(path)
    found = jax.tree.unflatten(program.result, program.call(3.0))
    assert found == ((6, None), (4,)) and isinstance(found[0], mf.Prediction)
    path.write_bytes(path.read_bytes()[:-1])
    assert programs.read(path) is None


def test_a_programs_name_changes_with_anything_that_it_depends_on():
    def name(problem=BOWLS, capacity=64, **options):
        return programs.path_for(mf.optimizer(problem, **options)._setup, [capacity])

    dearer = dataclasses.replace(BOWLS, objectives=[mf.Objective("near", [1, 20]), BOWLS.objectives[1]])
    tuned = mf.Method(policy=(mf.policy.Measure(share=0.3), *mf.Method().policy[1:]))
    names = [name(), name(acquisition="front"), name(samples=9), name(dearer), name(capacity=128), name(method=tuned)]
    with jax.threefry_partitionable(False):
        names.append(name())
    assert len(set(names)) == len(names) and name(method=mf.Method()) == names[0]


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (dataclasses.replace(BOWLS, feasible=lambda x: x[0] < 1), {}),
        (BOWLS, {"acquisition": lambda belief: belief.std}),
        (BOWLS, {"method": mf.Method(policy=lambda situation, decision: decision)}),
        (BOWLS, {"method": mf.Method(model=mf.models.GP(optimizer=optax.adam(0.1)))}),
    ],
)
def test_users_code_is_never_kept(problem, options):
    assert programs.path_for(mf.optimizer(BOWLS)._setup, [])
    assert programs.path_for(mf.optimizer(problem, **options)._setup, []) is None


def test_a_cache_that_cannot_be_written_only_costs_time(cache):
    cache.write_text("a file in the way")
    setup = mf.optimizer(BOWLS)._setup
    assert (compiling.call(first_design.design_points, setup, KEY) == first_design.design_points(setup, KEY)).all()


def test_a_summary_is_compiled_during_the_run_only_where_one_is_expected():
    def prepared():
        with mock.patch.object(compiling, "prepare", wraps=compiling.prepare) as prepare:
            mf.run(BOWLS, 6)
        return {call.args[0].__name__ for call in prepare.call_args_list}

    with engine.expecting_summary():
        expecting = prepared()
    assert expecting - prepared() == {"estimate", "assess"}


def test_the_first_design_waits_for_no_model_and_is_that_of_the_pure_functions(cache, tmp_path):
    study, compiled = mf.Study(tmp_path / "study.db", BOWLS), []
    with notices.on_compiling(lambda: compiled.append(1)):
        trials = [study.ask() for _ in range(6)]
    assert len(compiled) == 2 and sum(path.stat().st_size for path in cache.iterdir()) < 100_000
    state = mf.optimizer(BOWLS).init(KEY)
    assert [trial.x.tolist() for trial in trials] == state.design.tolist()
    assert [trial.fidelity.tolist() for trial in trials] == [[0, 0]] * 5 + [[1, 1]]


def test_a_later_process_traces_nothing_and_buys_the_same():
    here = mf.run(BOWLS, 8)
    here.summary()
    assert finish(start(__file__))[0].strip() == str([trial.x.tolist() for trial in here.trials])


if __name__ == "__main__":
    jax.config.update("jax_numpy_rank_promotion", "raise")
    with notices.on_compiling(lambda: print("traced")):
        result = mf.run(BOWLS, 8)
        result.summary()
    print([trial.x.tolist() for trial in result.trials])
