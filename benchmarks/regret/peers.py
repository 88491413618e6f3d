"""The peers' runs: BoTorch, Optuna, SMS-EGO, SUR, and designs that use no model."""

import functools
import statistics
from collections.abc import Callable

import numpy as np
import torch
from scipy.stats import qmc

import mfosemo_jax as mf
from benchmarks.regret import botorch_steps, front_criteria
from benchmarks.regret.kriging import Kriging
from benchmarks.regret.trajectory import Mean, Method, Trajectory, signs

_Found = tuple[Trajectory, dict[int, Mean]]


def _sobol_points(problem: mf.Problem, count: int, seed: int) -> np.ndarray:
    return qmc.Sobol(len(problem.space.names), rng=seed).random_base2(count.bit_length())[:count]


def _sobol(problem: mf.Problem, seed: int, budget: float) -> _Found:
    """Sobol points, or on a table random rows."""
    if isinstance(problem.space, mf.Candidates):
        return Trajectory.buy(problem, np.random.default_rng(seed).permutation(problem.space.rows)[: int(budget)]), {}
    return Trajectory.buy(problem, _sobol_points(problem, int(budget), seed)), {}


def _unit(problem: mf.Problem, x: np.ndarray) -> np.ndarray:
    """A table's designs scaled to the unit cube, where the other problems' lie already."""
    if not isinstance(problem.space, mf.Candidates):
        return x
    rows = problem.space.rows
    return (x - rows.min(axis=0)) / np.maximum(np.ptp(rows, axis=0), 1e-300)


def _unevaluated(problem: mf.Problem, x: np.ndarray) -> np.ndarray:
    rows = problem.space.rows
    return rows[~(rows[:, None] == x[None]).all(axis=2).any(axis=1)]


def _nearest(problem: mf.Problem, rows: np.ndarray, unit: np.ndarray) -> np.ndarray:
    return rows[np.linalg.norm(_unit(problem, rows) - unit, axis=1).argmin()]


def _violations(problem: mf.Problem, y: np.ndarray) -> list[np.ndarray]:
    """For each bound of each constraint, values that are at most 0 where it is met."""
    return [
        sign * (column - bound)
        for column, constraint in zip(y.T[len(problem.objectives) :], problem.constraints, strict=True)
        for sign, bound in ((-1, constraint.lower), (1, constraint.upper))
        if bound is not None
    ]


def _for_botorch(problem: mf.Problem, data: Trajectory) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The designs that gave values, their maximised objectives and then violations, and the reference.

    Violations count in their own standard deviations, since BoTorch softens a bound by a fixed width.
    """
    x, _, y = (field[np.isfinite(data.y).all(axis=1)] for field in data)
    violations = [column / (column.std() or 1) for column in _violations(problem, y)]
    outputs = np.column_stack([-signs(problem) * y[:, : len(problem.objectives)], *violations])
    return _unit(problem, x), outputs, -signs(problem) * problem.reference


def _top_fidelity(
    step: Callable, problem: mf.Problem, seed: int, budget: float, data: Trajectory | None = None
) -> _Found:
    """BoTorch's usual start of 2 (inputs + 1) Sobol points, then one step per evaluation."""
    torch.manual_seed(seed)
    start, _ = _sobol(problem, seed, min(2 * (len(problem.space.names) + 1), budget))
    data = start if data is None or len(data.x) < len(start.x) else data
    while len(data.x) + 1 <= budget:
        data = data.then(Trajectory.buy(problem, step(*_for_botorch(problem, data))[None]))
    return data, {}


def _by_front(step: Callable, problem: mf.Problem, seed: int, budget: float) -> _Found:
    """SMS-EGO or SUR, from the same start and with the same model as BoTorch's peers."""
    if problem.constraints or isinstance(problem.space, mf.Candidates):
        raise ValueError("SMS-EGO and SUR are written for a box without constraints.")
    data, _ = _sobol(problem, seed, min(2 * (len(problem.space.names) + 1), budget))
    while len(data.x) + 1 <= budget:
        x, gains, _ = _for_botorch(problem, data)
        chosen = step(Kriging(x, -gains), data.x, -gains, int(budget) - len(data.x) - 1, seed)
        data = data.then(Trajectory.buy(problem, chosen[None]))
    return data, {}


def qlognehvi(problem: mf.Problem, seed: int, budget: float, data: Trajectory | None = None) -> _Found:
    """Run qLogNEHVI, or continue its run `data`: it keeps nothing from step to step.

    On a table it starts with 10 random rows, since the usual start could take the whole budget there.
    """
    if not isinstance(problem.space, mf.Candidates):
        return _top_fidelity(botorch_steps.qlognehvi_step, problem, seed, budget, data)
    torch.manual_seed(seed)
    start, _ = _sobol(problem, seed, min(10, budget))
    data = start if data is None or len(data.x) < len(start.x) else data
    while len(data.x) + 1 <= budget:
        rows = _unevaluated(problem, data.x)
        best = botorch_steps.qlognehvi_row(*_for_botorch(problem, data), _unit(problem, rows))
        data = data.then(Trajectory.buy(problem, _nearest(problem, rows, best)[None]))
    return data, {}


def _optuna(problem: mf.Problem, seed: int, budget: float) -> _Found:
    """On a table it gets the unevaluated row nearest to its suggestion, and is told that row's own inputs."""
    import optuna

    listed, names = isinstance(problem.space, mf.Candidates), problem.space.names
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = optuna.samplers.GPSampler(seed=seed, deterministic_objective=not listed)  # tables are rough
    study = optuna.create_study(directions=["minimize"] * len(problem.objectives), sampler=sampler)
    ranges = dict.fromkeys(names, optuna.distributions.FloatDistribution(0, 1))
    data = Trajectory.buy(problem, np.empty((0, len(names))))
    while len(data.x) + 1 <= budget:
        trial = study.ask(ranges)
        x = np.array([trial.params[name] for name in names])
        if listed:
            x = _nearest(problem, _unevaluated(problem, data.x), x)
            study.tell(trial, state=optuna.trial.TrialState.FAIL)  # the sampler ignores failed trials
            study.enqueue_trial(dict(zip(names, _unit(problem, x).tolist(), strict=True)))
            trial = study.ask(ranges)
        data = data.then(Trajectory.buy(problem, x[None]))
        for index, violation in enumerate(_violations(problem, data.y)):
            trial.set_constraint(str(index), float(violation[-1]))
        study.tell(trial, list(signs(problem) * data.y[-1, : len(problem.objectives)]))
    return data, {}


def fidelity_input(problem: mf.Problem, fidelity: np.ndarray) -> np.ndarray:
    """The multi-fidelity peers' one fidelity input, (level + 1) / levels, for fidelity vectors of equal entries.

    For costs 1 : 10 this is near where their tutorial's cost curve has that ratio. A cheap fidelity at 0 would have
    no trust, and MOMF would never buy it.
    """
    if len(set(problem.top_fidelity)) > 1:
        raise ValueError("MF-HVKG and MOMF have one fidelity for all objectives, so each must have as many.")
    return (np.asarray(fidelity)[..., 0] + 1) / (problem.top_fidelity[0] + 1)


def _with_fidelity(problem: mf.Problem, data: Trajectory) -> np.ndarray:
    return np.column_stack([data.x, fidelity_input(problem, data.fidelity)])


def _multi_fidelity(step: Callable, problem: mf.Problem, seed: int, budget: float) -> _Found:
    """The tutorial's start, worth 2 full evaluations with fidelities drawn in proportion to 1 / cost, then steps."""
    torch.manual_seed(seed)
    vectors = np.outer(np.arange(problem.top_fidelity[0] + 1), np.ones(len(problem.outputs), int))
    levels = fidelity_input(problem, vectors)
    costs = np.array([problem.cost(vector) for vector in vectors]) / problem.full_cost
    rng, most = np.random.default_rng(seed), int(2 / costs[0]) + 1
    drawn = rng.choice(vectors, size=most, p=(1 / costs) / np.sum(1 / costs))
    data = Trajectory.buy(problem, rng.random((most, len(problem.space.names))), drawn)
    data = data.head(data.affordable(problem, 2))
    prices = dict(zip(levels.tolist(), costs.tolist(), strict=True))
    while data.costs(problem).sum() + costs[0] <= budget + 1e-9:
        x = step(_with_fidelity(problem, data), -signs(problem) * data.y, -signs(problem) * problem.reference, prices)
        data = data.then(Trajectory.buy(problem, x[None, :-1], vectors[np.abs(levels - x[-1]).argmin()]))
    return data.head(data.affordable(problem, budget)), {}


def _default_mean(problem: mf.Problem, data: Trajectory, caution: float = 0) -> Mean:
    """Constraints are moved `caution` standard deviations towards their upper bound, or else their lower one."""
    torch.manual_seed(0)
    finite = np.isfinite(data.y).all(axis=1)
    if not finite.any():
        return lambda x: np.full((len(x), data.y.shape[1]), np.nan)
    model = botorch_steps.default_model(_unit(problem, data.x[finite]), data.y[finite])
    mean = botorch_steps.posterior_mean(model)
    sides = [0] * len(problem.objectives) + [-1 if item.upper is None else 1 for item in problem.constraints]
    shift = caution * np.array(sides)
    if not shift.any():
        return lambda x: mean(_unit(problem, x))
    return lambda x: mean(_unit(problem, x)) + shift * botorch_steps.posterior_std(model, _unit(problem, x))


def _kriging_mean(problem: mf.Problem, data: Trajectory) -> Mean:
    finite = np.isfinite(data.y).all(axis=1)
    return Kriging(data.x[finite], data.y[finite]).mean


def cautious_mean(problem: mf.Problem, data: Trajectory) -> Mean:
    """The mean of BoTorch's default GP, by which a constraint is met only where that is 95% probable, as in ours."""
    return _default_mean(problem, data, statistics.NormalDist().inv_cdf(0.95))


def _multi_fidelity_mean(problem: mf.Problem, data: Trajectory) -> Mean:
    torch.manual_seed(0)
    mean = botorch_steps.posterior_mean(botorch_steps.multi_fidelity_model(_with_fidelity(problem, data), data.y))
    return lambda x: mean(np.column_stack([x, np.ones(len(x))]))


METHODS = {
    "qlognehvi": Method(qlognehvi, _default_mean),
    "parego": Method(functools.partial(_top_fidelity, botorch_steps.parego_step), _default_mean),
    "pesmo": Method(functools.partial(_top_fidelity, botorch_steps.pesmo_step), _default_mean),
    "smsego": Method(functools.partial(_by_front, front_criteria.sms_ego_step), _kriging_mean),
    "sur": Method(functools.partial(_by_front, front_criteria.sur_step), _kriging_mean),
    "mf-hvkg": Method(functools.partial(_multi_fidelity, botorch_steps.mf_hvkg_step), _multi_fidelity_mean),
    "momf": Method(functools.partial(_multi_fidelity, botorch_steps.momf_step), _multi_fidelity_mean),
    "optuna": Method(_optuna, _default_mean),
    "sobol": Method(_sobol, _default_mean),
    "random": Method(_sobol, _default_mean),
}
