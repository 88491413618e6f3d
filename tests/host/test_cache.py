"""The compiled programs that the host keeps on disk."""

import dataclasses
import os
from unittest import mock

import jax
import numpy as np
import optax
import pytest
from campaign_problems import BOWLS, finish, start

import mfosemo_jax as mf
from mfosemo_jax._host import cache, compiling, engine, notices

pytestmark = pytest.mark.optimised

KEY, ONE = jax.random.key(0), np.float32(1)


@pytest.fixture
def folder(tmp_path):
    jax.block_until_ready(jax.jit(abs)(1))  # JAX settles on the shared directory for its own files at first use
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield tmp_path / "mfosemo"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])


def test_a_truncated_entry_is_written_anew_without_a_warning(folder):
    def doubled():
        compiled = []
        with notices.on_compiling(lambda: compiled.append(1)):
            program = compiling.program_of(lambda x: {"twice": 2 * x}, (ONE,), [compiling.device()], "doubling", {})
        assert program(ONE) == {"twice": 2}
        return len(compiled)

    assert [doubled(), doubled()] == [1, 0]
    (entry,) = folder.iterdir()
    entry.write_bytes(entry.read_bytes()[:-100])
    assert [doubled(), doubled()] == [1, 0]


def test_programs_that_differ_only_in_the_argument_that_they_read_are_told_apart(folder):
    first, second = (
        compiling.program_of(lambda *given, i=i: 2 * given[i], (ONE, ONE), [compiling.device()], None, {})(ONE, 5 * ONE)
        for i in range(2)
    )
    assert (first, second) == (2, 10)


def test_the_entries_unused_the_longest_make_way(folder, monkeypatch):
    monkeypatch.setattr(cache, "SIZE_LIMIT", 3500)
    paths = [cache.path_for(number) for number in range(4)]
    for age, path in enumerate(paths[:3]):
        cache.write(path, bytes(1000))
        os.utime(path, (age, age))
    (folder / "notes.txt").write_bytes(bytes(5000))
    assert cache.read(paths[0]) == bytes(1000)
    cache.write(paths[3], bytes(1000))
    assert set(folder.iterdir()) == {paths[0], paths[2], paths[3], folder / "notes.txt"}


def test_a_tolerance_compiles_nothing_again():
    spaces = [mf.Space(a=mf.Real(0, 1, tolerance=tolerance)) for tolerance in (None, 0.1, 0.2)]
    setups = [mf.optimizer(mf.Problem(space, BOWLS.objectives))._setup for space in spaces]
    assert len({(setup.structure, cache.path_for(compiling._structure(setup))) for setup in setups}) == 1


def test_a_programs_name_changes_with_its_structure_but_not_with_its_numbers():
    def name(problem=BOWLS, **options):
        return cache.path_for(compiling._structure(mf.optimizer(problem, **options)._setup))

    def with_costs(*costs):
        return dataclasses.replace(BOWLS, objectives=[mf.Objective("near", costs), BOWLS.objectives[1]])

    names = [name(), name(acquisition="front"), name(samples=9), name(with_costs(1, 5, 10))]
    with jax.threefry_partitionable(False):
        names.append(name())
    assert len(set(names)) == len(names)
    tuned = mf.Method(policy=(mf.policy.Measure(share=0.3), *mf.Method().policy[1:]))
    assert name(method=mf.Method()) == name(method=tuned) == name(with_costs(1, 20)) == names[0]


def test_a_problem_that_differs_only_in_its_numbers_compiles_nothing():
    mf.run(BOWLS, 8)
    other, compiled = [mf.Objective("p", [1, 12]), mf.Objective("q", [2, 30])], []
    with notices.on_compiling(lambda: compiled.append(1)):
        result = mf.run(dataclasses.replace(BOWLS, objectives=other, reference=[2, 3]), 8)
    assert not compiled and result.trials[0].cost == pytest.approx(1 / 12 + 1 / 15) and len(result.trials) > 6


@pytest.mark.parametrize(
    ("problem", "options"),
    [
        (dataclasses.replace(BOWLS, feasible=lambda x: x[0] < 1), {}),
        (BOWLS, {"acquisition": lambda belief: belief.std}),
        (BOWLS, {"method": mf.Method(policy=lambda situation, decision: decision)}),
        (BOWLS, {"method": mf.Method(model=mf.models.GP(optimizer=optax.adam(0.1)))}),
    ],
)
def test_users_code_is_never_taken_on_trust(problem, options):
    assert compiling.is_ours(mf.optimizer(BOWLS)._setup)
    assert not compiling.is_ours(mf.optimizer(problem, **options)._setup)


def test_a_cache_that_cannot_be_written_only_costs_time(folder):
    folder.write_text("a file in the way")
    assert compiling.program_of(lambda x: x + 1, (ONE,), [compiling.device()], "adding", {})(ONE) == 2


def test_a_summary_is_compiled_during_the_run_only_where_one_is_expected():
    def prepared():
        with mock.patch.object(compiling, "prepare", wraps=compiling.prepare) as prepare:
            mf.run(BOWLS, 6)
        return {call.args[0].__name__ for call in prepare.call_args_list}

    with engine.expecting_summary():
        expecting = prepared()
    assert expecting - prepared() == {"estimate", "assess"}


def test_the_first_design_waits_for_no_model_and_is_that_of_the_pure_functions(tmp_path):
    study = mf.Study(tmp_path / "study.db", BOWLS)
    with mock.patch.object(compiling, "prepare", wraps=compiling.prepare) as prepare:
        trials = [study.ask() for _ in range(6)]
    assert {call.args[0].__name__ for call in prepare.call_args_list} == {"first_warm_start", "design_points"}
    state = mf.optimizer(BOWLS).init(KEY)
    assert [trial.x.tolist() for trial in trials] == state.design.tolist()
    assert [trial.fidelity.tolist() for trial in trials] == [[0, 0]] * 5 + [[1, 1]]


def test_a_later_process_traces_nothing_and_buys_the_same():
    here = mf.run(BOWLS, 8)
    here.summary()
    assert finish(start(__file__))[0].strip() == str([trial.x.tolist() for trial in here.trials])


if __name__ == "__main__":
    with notices.on_compiling(lambda: print("traced")):
        result = mf.run(BOWLS, 8)
        result.summary()
    print([trial.x.tolist() for trial in result.trials])
