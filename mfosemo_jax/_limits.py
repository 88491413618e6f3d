"""The largest problems accepted. Anything larger is refused before memory is allocated."""

INPUTS = 256
CHOICES = 256
CANDIDATES = 1_000_000
LINEAR = 256
OUTPUTS = 32
FIDELITIES = 16
SETTINGS = 64
CAPACITY = 65_536
# An import reads no further. It is more than a study holds, because rows may be skipped.
TABLE_ROWS = 70_000
HINTS = 16
SAMPLES = 1024
FRONT_SIZE = 16384
LISTED_VECTORS = 2**20
# (Outputs x fidelities + features) x (exact rows)²: the entries of all kernel matrices. 4 GiB in float32.
KERNEL_ENTRIES = 2**30


def check(what: str, count: int, limit: int) -> None:
    """Refuse a count above its limit."""
    if count > limit:
        raise ValueError(f"Too many {what}: {count:,}, and the limit is {limit:,}.")
