"""The one score: the hypervolume of the true values of some designs."""

import base64

import moocore
import numpy as np

from benchmarks import store
from benchmarks.ledger import Ledger
from benchmarks.problems import variants
from benchmarks.problems.case import Case
from benchmarks.store import Record

_ROUNDING = 1e-4  # of a stored hypervolume, whose designs were rounded to float32


def hypervolume(case: Case, y: np.ndarray) -> float:
    """Of true outputs. It is exact, but for large sets in over four objectives, where it is by quasi-Monte Carlo."""
    losses, reference = case.losses(y), case.signs * case.problem.reference
    losses = losses[np.all(losses < reference, axis=1)]
    if len(reference) > 4 and len(losses) > 100:
        return moocore.hv_approx(losses, ref=reference, nsamples=2**11)
    return moocore.hypervolume(losses, ref=reference) if len(losses) else 0.0


def curve(costs: list[float], volumes: list[float]) -> Record:
    """Hypervolume against cost, as it is stored."""
    return {"cost": [round(float(cost), 3) for cost in costs], "volume": [float(f"{each:.6g}") for each in volumes]}


def measured(ledger: Ledger) -> Record:
    """The hypervolume of the designs measured in full, at each cost at which it grew."""
    rows = ledger.measured()
    y = ledger.case.values(ledger.x[rows])
    volumes = np.array([hypervolume(ledger.case, y[: count + 1]) for count in range(len(y))])
    grew = np.diff(volumes, prepend=0) > 0
    return curve(ledger.spent[rows][grew], volumes[grew]) | {"measured": len(rows)}


def check(record: Record) -> None:
    """Refuse a run that passes its problem's true front, since every regret on that problem is then too low."""
    found = max(record["volume"] if "volume" in record else [tight for tight, _ in record["volumes"]], default=0)
    name = variants.base(record["problem"])
    if found > (1 + _ROUNDING) * (best := store.truths()[name]["hypervolume"]):
        raise ValueError(
            f"{record['method']} with seed {record['seed']} reached {found / best:.4f} times the true hypervolume of "
            f"{name}. Search longer in truth.py, and replace that problem's line in results/truth.jsonl."
        )


def volume_at(record: Record, cost: float) -> float:
    """The hypervolume that a stored run had once it had spent this much."""
    return [0.0, *record["volume"]][np.searchsorted(record["cost"], cost, side="right")]


def encode(ledger: Ledger) -> Record:
    """A rival's purchases, which take long to make again: designs as float32 or as a table's row numbers, and rungs."""
    case = ledger.case
    x = ledger.x if case.rows is None else (ledger.x[:, None] == case.rows[None]).all(axis=2).argmax(axis=1)
    rungs = (ledger.fidelity[:, None] == case.ladder[None]).all(axis=2).argmax(axis=1)
    return {"x": base64.b64encode(x.astype("<f4").tobytes()).decode(), "rungs": "".join(map(str, rungs))}


def decode(case: Case, record: Record) -> Ledger:
    """Buy a stored run's designs again."""
    x, ledger = np.frombuffer(base64.b64decode(record["x"]), "<f4"), Ledger(case)
    designs = x.reshape(-1, case.inputs) if case.rows is None else case.rows[x.astype(int)]
    for design, rung in zip(designs, record["rungs"], strict=True):
        ledger.buy(design, case.ladder[int(rung)])
    return ledger
