"""The paper's experiments. Its unit of cost is Σ cost / top cost, so a full evaluation costs one for each objective."""

from typing import NamedTuple


class Experiment(NamedTuple):
    """One column of the paper's table.

    Attributes:
        claimed: The costs at which the paper says that MF-OSEMO and the best baseline converge.
        horizon: The cost that our runs go up to.
        most: The evaluations at which a run of ours ends. Each doubling makes an exact model's run five times as long.
    """

    title: str
    objectives: int
    claimed: tuple[float, float]
    horizon: float
    most: int = 256

    @property
    def checkpoints(self) -> list[float]:
        """The costs at which a predicted front is scored."""
        return [cost for cost in _CHECKPOINTS if cost < self.horizon] + [self.horizon]


_CHECKPOINTS = (3, 4.2, 6, 8, 12, 18, 27, 40, 60, 100, 140, 190, 250)
SEEDS, GRID = 10, 10_000
SHORT = 64  # the evaluations of a run with 1 or 100 samples, and of any in the command's quick form
MOST_OF_PESMO = {1: 40, 10: 40, 100: 9}  # evaluations by its samples, with 100 of which a step takes half a minute
START = 2  # the Sobol points of a baseline, which cost about as much as the paper's initial design
CONVERGED = 0.05  # the share that may be missed of what the best of the grid would give

EXPERIMENTS = {
    "branin-currin": Experiment("BC", 2, (4.2, 2000), 60),
    "shekel-park-park": Experiment("SPP", 3, (190, 1950), 190),
    "zdt3": Experiment("ZDT3", 2, (380, 2000), 380),
    "dtlz1": Experiment("DTLZ1", 6, (100, 800), 100, 128),
    "rocket": Experiment("Rocket", 3, (250, 4000), 250),
    "cantilever": Experiment("NOC's stand-in", 2, (1200, 10_000), 200),
}
VARIANTS = ("paper-ni", "paper-tg")
BASELINES = ("knowles", "ehi", "smsego", "sur", "pesmo")
# The paper varies the number of samples on these problems. PESMO is too slow for that on ZDT3.
SAMPLED, SAMPLES = {"branin-currin": (*VARIANTS, "pesmo"), "zdt3": VARIANTS}, ("-1", "", "-100")


def most_evaluations(problem: str, method: str, short: bool) -> int:
    """Where a run of this library's ends, if its budget lasts that long."""
    return SHORT if short or method[-1].isdigit() else EXPERIMENTS[problem].most
