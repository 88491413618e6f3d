"""What is measured. A case that several sections share is measured once."""

from typing import Any, NamedTuple

OBSERVATIONS = 60
PROBLEMS = {"branin-currin": 2, "dtlz2": 3, "dtlz2-6": 6}  # and their numbers of objectives
OURS = ("default", "paper-ni", "paper-tg")
PEERS = ("qlognehvi", "optuna", "mf-hvkg")


class Case(NamedTuple):
    """A function of `measure`, and its arguments."""

    kind: str
    arguments: dict[str, Any]

    @property
    def name(self) -> str:
        """The case's key in the result file of its kind."""
        return ",".join(f"{name}={value}" for name, value in self.arguments.items())


def step(problem: str, method: str) -> Case:
    """One method's step on a built-in problem."""
    return Case("peer" if method in PEERS else "step", {"problem": problem, "method": method})


def sized(objectives: int = 2, inputs: int = 10, fidelities: int = 2, samples: int = 8) -> Case:
    """The default step on DTLZ2 of a given size."""
    shape = {"objectives": objectives, "inputs": inputs, "fidelities": fidelities, "samples": samples}
    return Case("step", {"problem": "dtlz2", **shape})


ROOMY = Case("step", {"problem": "branin-currin", "method": "default", "capacity": 128})
UNIT = step("branin-currin", "qlognehvi")
STARTS = {route: Case("start", {"route": route}) for route in ("step", "ask")}
FIRST_COMMAND = Case("first_command", {"trials": 43})
LARGE_SWEEP = Case("large_sweep", {"seeds": 1000, "budget": 6})
SCALING = {
    "Inputs": {count: sized(inputs=count) for count in (2, 10, 50)},
    "Objectives": {count: sized(objectives=count) for count in (2, 5, 10)},
    "Fidelity vectors": {
        fidelities**objectives: sized(objectives=objectives, fidelities=fidelities)
        for objectives, fidelities in ((2, 2), (5, 2), (8, 3), (10, 3))
    },
    "Samples": {count: sized(samples=count) for count in (1, 8, 100)},
}

SECTIONS = {
    "step": [*(step(problem, method) for problem in PROBLEMS for method in OURS + PEERS), ROOMY],
    "start": [FIRST_COMMAND, UNIT, *STARTS.values()],
    "sweep": [LARGE_SWEEP],
    "scaling": [case for cases in SCALING.values() for case in cases.values()],
}
