"""The paper's experiments. Its unit of cost is Σ cost / top cost, so a full evaluation costs one for each objective."""

from typing import NamedTuple


class Experiment(NamedTuple):
    """One column of the paper's table.

    Attributes:
        claimed: The costs at which the paper says that MF-OSEMO and the best baseline converge.
        horizon: The cost that our runs go up to.
        slow: The seeds of the baselines that are too slow for ten.
        most: The evaluations at which a run of ours ends. Each doubling makes an exact model's run five times as long.
    """

    title: str
    objectives: int
    claimed: tuple[float, float]
    horizon: float
    slow: dict[str, int]
    most: int = 256

    @property
    def checkpoints(self) -> list[float]:
        """The costs at which a predicted front is scored."""
        return [cost for cost in _CHECKPOINTS if cost < self.horizon] + [self.horizon]


_CHECKPOINTS = (3, 4.2, 6, 8, 12, 18, 27, 40, 60, 100, 140, 190, 250)
SEEDS, GRID = 10, 10_000
SHORT = 64  # the evaluations of a run with 1 or 100 samples, and of any in the command's quick form
MOST_OF_PESMO = 40  # each of its steps takes seconds
START = 2  # the Sobol points of a baseline, which cost about as much as the paper's initial design
CONVERGED = 0.05  # the share that may be missed of what the best of the grid would give

EXPERIMENTS = {
    "branin-currin": Experiment("BC", 2, (4.2, 2000), 60, {"pesmo-100": 1}),
    "shekel-park-park": Experiment("SPP", 3, (190, 1950), 190, {"sur": 3, "pesmo": 1}),
    "zdt3": Experiment("ZDT3", 2, (380, 2000), 380, {"sur": 2, "pesmo": 1}),
    "dtlz1": Experiment("DTLZ1", 6, (100, 800), 100, {"sur": 3, "pesmo": 1}, 128),
    "rocket": Experiment("Rocket", 3, (250, 4000), 250, {"sur": 3, "pesmo": 1}),
    "cantilever": Experiment("NOC's stand-in", 2, (1200, 10_000), 200, {"sur": 3, "pesmo": 1}),
}
VARIANTS = ("paper-ni", "paper-tg")
BASELINES = ("knowles", "ehi", "smsego", "sur", "pesmo")
# The paper varies the number of samples on these problems. PESMO is too slow for that on ZDT3.
SAMPLED, SAMPLES = {"branin-currin": (*VARIANTS, "pesmo"), "zdt3": VARIANTS}, ("-1", "", "-100")


def most_evaluations(problem: str, method: str, short: bool) -> int:
    """Where a run of this library's ends, if its budget lasts that long."""
    return SHORT if short or method[-1].isdigit() else EXPERIMENTS[problem].most
