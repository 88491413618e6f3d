"""The bar that shows a budget being spent."""

import sys

from tqdm.auto import tqdm

_FORMAT = "{percentage:3.0f}%|{bar}| cost {n:.4g} of {total:.4g} [{elapsed}{postfix}]"


def open_bar(budget: float, progress: bool | None) -> tqdm:
    """If `progress` is `None`, the bar shows only in a terminal or a notebook."""
    if progress is None:
        progress = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(total=budget, disable=not progress, bar_format=_FORMAT)


def show_spent(bar: tqdm, cost: float, note: str) -> None:
    """Move the bar to `cost`, but never past its end, where tqdm warns."""
    bar.set_postfix_str(note, refresh=False)
    bar.update(min(cost, bar.total * (1 - 1e-12)) - bar.n)
