"""Seeded spaces that mix steps, pins, log scales, conditions and linear constraints, against the users' own rules."""

import itertools
from decimal import Decimal

import jax
import numpy as np
import pytest

import mfosemo_jax as mf
from mfosemo_jax._problem import schema
from mfosemo_jax._space import layout_of
from mfosemo_jax._space.encoding import encoding_of


def grid(parameter):
    """Every number of a discrete input, worked out in decimals, or None."""
    if isinstance(parameter, mf.Choice):
        return list(range(len(parameter.values)))
    if parameter.step is None:
        return [parameter.lower] if parameter.lower == parameter.upper else None
    lower, upper, step = (Decimal(str(number)) for number in (parameter.lower, parameter.upper, parameter.step))
    return [float(lower + index * step) for index in range(int((upper - lower) / step) + 1)]


def is_active(inputs, name, x):
    def value(parent):
        return inputs[parent].values[x[parent]] if isinstance(inputs[parent], mf.Choice) else x[parent]

    return all(is_active(inputs, key, x) and value(key) in values for key, values in (inputs[name].when or {}).items())


def excess(problem, x):
    """By how much a design breaks the linear constraints that apply to it."""
    worst = 0
    for row in problem.linear:
        if all(is_active(problem.space.parameters, name, x) for name in row.coefficients):
            total = sum(weight * float(x[name]) for name, weight in row.coefficients.items())
            worst = max(worst, 0 if row.lower is None else row.lower - total)
            worst = max(worst, 0 if row.upper is None else total - row.upper)
    return worst


def random_input(rng, finite, when):
    lower, step = round(rng.uniform(-2, 2), 1), float(rng.choice([0.05, 0.1, 0.3]))
    kinds = [
        lambda: mf.Real(lower, round(lower + step * rng.uniform(1.1, 4), 2), step=step, when=when),
        lambda: mf.Integer(int(lower), int(lower) + int(rng.integers(2, 6)), step=int(rng.integers(1, 3)), when=when),
        lambda: mf.Real(lower, lower, when=when),
        lambda: mf.Real(lower, lower + 3, when=when),
        lambda: mf.Real(1e-3, float(rng.choice([1, 20])), log=True, when=when),
    ]
    return kinds[rng.choice([0, 0, 1, 1, 2] if finite else [0, 1, 2, 3, 3, 3, 4])]()


def random_problem(seed):
    """Constraints are drawn through or around one design, so some design meets them. Every third space is finite."""
    rng, linear = np.random.default_rng(seed), []
    inputs = {"layers": mf.Integer(1, 3, when={"kind": ["net"]}), "kind": mf.Choice(["flat", "tree", "net"])}
    inputs["rule"] = mf.Choice([None, (1, 2)], when={"layers": [2, 3]})
    for group, when in enumerate([None, [{"kind": ["tree", "net"]}, {"layers": [1, 3]}][rng.integers(2)]]):
        size = rng.integers(2, 4 if seed % 3 == 0 else 6)
        members = {f"x{group}{index}": random_input(rng, seed % 3 == 0, when) for index in range(size)}
        inside = {name: rng.choice(grid(p) or [rng.uniform(p.lower, p.upper)]) for name, p in members.items()}
        for _ in range(rng.integers(0, 4)):
            weights = {name: float(rng.choice([-1, 0.5, 1, 1, 3])) for name in rng.permutation(list(members))[:3]}
            total, (below, above) = sum(weights[name] * inside[name] for name in weights), rng.uniform(0, 0.5, 2)
            bounds = [(total, total), (None, total + above), (total, None), (total - below, total + above)]
            linear.append(mf.Linear({str(name): weights[name] for name in weights}, *bounds[rng.integers(4)]))
        inputs |= members
    return mf.Problem(mf.Space(**inputs), [mf.Objective("f")], linear=linear)


def designs(batch):
    return [
        dict(zip(batch, row, strict=True))
        for row in zip(*(np.asarray(c).tolist() for c in batch.values()), strict=True)
    ]


def check_on_the_host(problem, points):
    encoding, inputs = encoding_of(problem.space, problem.linear), problem.space.parameters
    batch, grids = encoding.decode(np.asarray(points, np.float64), np), {name: grid(p) for name, p in inputs.items()}
    for x in designs(batch):
        assert excess(problem, x) < 1e-9
        for name, parameter in inputs.items():
            assert x[name] in grids[name] if grids[name] else parameter.lower <= x[name] <= parameter.upper
            assert is_active(inputs, name, x) or x[name] == getattr(parameter, "lower", 0)
    back = encoding.encode(batch, np.float64, np)
    assert encoding.contains(back, np).all()
    return back


@pytest.mark.parametrize("seed", range(45))
def test_any_point_is_moved_to_a_design_and_a_design_stays(seed):
    problem, rng = random_problem(seed), np.random.default_rng(seed)
    encoding = encoding_of(problem.space, problem.linear)
    points = encoding.snap(rng.uniform(-0.1, 1.1, (96, encoding.dimension)).astype(np.float32), np)
    assert points.dtype == np.float32
    back = check_on_the_host(problem, points)
    assert np.all(np.abs(back - points) <= encoding.tolerance(np.float64))
    np.testing.assert_array_equal(encoding.snap(points, np), points)
    assert schema.describe(schema.rebuild(schema.describe(problem))) == schema.describe(problem)


@pytest.mark.parametrize("seed", range(0, 24, 3))
def test_a_finite_space_lists_each_of_its_designs_once(seed):
    problem = random_problem(seed)
    encoding, inputs = encoding_of(problem.space, problem.linear), problem.space.parameters
    grids = {name: grid(parameter) for name, parameter in inputs.items()}
    every = [dict(zip(inputs, numbers, strict=True)) for numbers in itertools.product(*grids.values())]
    allowed = [excess(problem, x) < 1e-9 for x in every]
    expected = {
        tuple(x[name] if is_active(inputs, name, x) else grids[name][0] for name in inputs)
        for x in itertools.compress(every, allowed)
    }
    with jax.enable_x64():
        listed = np.asarray(encoding.listed(np.arange(encoding.size), np.float64))
    assert sorted(tuple(x.values()) for x in designs(encoding.decode(listed, np))) == sorted(expected)

    batch = {name: np.array(column) for name, column in layout_of(problem.space).stack(every).items()}
    points = encoding.encode(batch, np.float64, np)
    assert encoding.contains(points, np).tolist() == allowed
    assert len(np.unique(points[allowed], axis=0)) == len(expected)


def test_the_same_holds_under_jit_and_vmap(dtype):
    seed = {"float32": 5, "float64": 1}[dtype]
    problem = random_problem(seed)
    encoding = encoding_of(problem.space, problem.linear)

    def propose(unit):
        points = encoding.snap(unit)
        x = encoding.decode(points)
        return points, x, encoding.contains(encoding.encode(x, dtype))

    unit = np.random.default_rng(seed).uniform(-0.1, 1.1, (3, 64, encoding.dimension)).astype(dtype)
    found = jax.jit(jax.vmap(propose))(unit)
    points, batch, inside = jax.tree.map(lambda leaf: np.concatenate(np.asarray(leaf)), found)
    assert points.dtype == dtype
    assert inside.all()
    assert problem.linear
    assert max(excess(problem, x) for x in designs(batch)) < {"float32": 1e-4, "float64": 1e-12}[dtype]
    assert np.all(np.abs(check_on_the_host(problem, points) - points) <= encoding.tolerance(np.float64))
