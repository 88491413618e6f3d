"""A digest of what a method computes: `python -m benchmarks.programs METHOD`.

It is taken of the lowered steps of problems that between them have every feature of the benchmark's. So it outlasts a
change of the library's code that leaves those programs alone.
"""

import dataclasses
import hashlib
import re
import sys
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

import mfosemo_jax as mf
from benchmarks.methods import ours


def _problems(method: str) -> Iterator[mf.Problem]:
    yield (plain := mf.problems.branin_currin())
    if method == "default":
        yield dataclasses.replace(plain, space=mf.Candidates(np.random.default_rng(0).random((8, 2))), reference=None)
        epochs = mf.FidelityRange(1, 52, costs=(1, 52), integer=True)
        yield mf.Problem(
            mf.Space(rate=mf.Real(1e-3, 1, log=True), layers=mf.Integer(1, 5), kind=mf.Choice(["a", "b"])),
            [mf.Objective(name, epochs, noise="learn", resumable=True) for name in "abc"],
            lambda x, fidelity, earlier: jnp.full(4, x["rate"]),
            constraints=[mf.Constraint("limit", epochs, upper=1)],
            coupled=True,
        )


def _lowered(problem: mf.Problem, method: mf.Method) -> str:
    opt = mf.optimizer(problem, capacity=64, method=method)
    text = jax.jit(lambda key: jax.tree.leaves(opt.step(opt.init(key, 20), key))).lower(jax.random.key(0)).as_text()
    return re.sub(r"@\w+", "@", text)  # the names of functions


if __name__ == "__main__":
    texts = (_lowered(problem, ours.method_of(sys.argv[1])) for problem in _problems(sys.argv[1]))
    print(hashlib.sha256("".join(texts).encode()).hexdigest()[:10])
