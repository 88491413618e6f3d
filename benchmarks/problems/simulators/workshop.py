"""Operations, by SimPy: jobs pass one of two saws, a press and a tester, which sends some back. It is noisy.

All times are exponential, so Jackson's theorem gives the values of an endless run, by which designs are scored.
"""

import random
from collections.abc import Iterator, Sequence

import numpy as np
import simpy

import mfosemo_jax as mf

_JOBS = (100, 1000)
_REWORK = 0.1
_PRICES = np.array([1.0, 2.5, 2.0, 0.5])  # of a machine's busy time, over its squared rate

# `share` of the jobs go to the first saw. A machine's rate is its load plus its spare rate, in jobs per arrival.
INPUTS = {"share": (0.1, 0.9)} | {f"spare_{name}": (0.2, 3) for name in ("saw1", "saw2", "press", "tester")}
OUTPUTS = (mf.Objective("lead_time", _JOBS, noise="learn"), mf.Objective("expense", _JOBS, noise="learn"))


def _loads(share: float) -> np.ndarray:
    return np.array([share, 1 - share, 1 / (1 - _REWORK), 1 / (1 - _REWORK)])


def expected(share: float, *spare: float) -> tuple[float, float]:
    """What `run` tends to."""
    return np.sum(_loads(share) / spare), np.sum(_PRICES * _loads(share) * (_loads(share) + spare))


def run(level: int, share: float, *spare: float, seed: int) -> tuple[float, float]:
    """A job's mean time in the shop and its mean expense, from an empty shop."""
    rng, shop, rates = random.Random(seed), simpy.Environment(), (_loads(share) + spare).tolist()
    machines, busy, times = [simpy.Resource(shop) for _ in rates], [0.0] * len(rates), []

    def job(route: Sequence[int]) -> Iterator[simpy.Event]:
        start = shop.now
        for machine in route:
            with machines[machine].request() as turn:
                yield turn
                busy[machine] += (work := rng.expovariate(rates[machine]))
                yield shop.timeout(work)
        times.append(shop.now - start)

    def arrivals() -> Iterator[simpy.Event]:
        for _ in range(_JOBS[level]):
            yield shop.timeout(rng.expovariate(1))
            route = [int(rng.random() > share), 2, 3]
            while rng.random() < _REWORK:
                route += [2, 3]
            shop.process(job(route))

    shop.process(arrivals())
    shop.run()
    return np.mean(times), np.sum(_PRICES * np.square(rates) * busy) / len(times)
