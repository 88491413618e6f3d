"""The words that people and other optimisers use in tables, without letter case, spaces and underscores."""

import re

from mfosemo_jax._sheets.cells import FAILURES

# A "planned" row counts once it has values. An "unfinished" one never does: its values are intermediate.
STATUSES = {
    **dict.fromkeys(("complete", "completed", "done", "finished", "ok", "success", "succeeded"), "complete"),
    **dict.fromkeys(FAILURES, "failed"),
    **dict.fromkeys(("cancelled", "canceled"), "cancelled"),
    "pending": "pending",
    **dict.fromkeys(("planned", "todo", "new", "open", "waiting", "queued", "candidate", "staged"), "planned"),
    **dict.fromkeys(("running", "dispatched", "submitted", "started", "inprogress"), "unfinished"),
    **dict.fromkeys(("pruned", "earlystopped", "stopped", "abandoned", "aborted", "stale", "skipped"), "unfinished"),
}

STANDARD_ERROR = re.compile(r"[\s_.-](?:noise|sem|se|stderr|standard[\s_]error)\b", re.IGNORECASE)

OPTUNA_PREFIX = re.compile(
    r"^\s*(?:params[_ ]|values?[_ ]|(?P<attribute>user[_ ]attrs[_ ])|(?P<slack>system[_ ]attrs[_ ]constraints:))",
    re.IGNORECASE,
)
# What Optuna, Ax and pandas add to a table for themselves.
BOOKKEEPING = re.compile(
    r"number|datetime(start|complete)|duration|systemattrs(?!constraints).*"
    r"|trialindex|armname|generation(node|method)|unnamed:\d+"
)

LEVELS = {
    *("coarse", "coarsest", "medium", "mid", "fine", "finest", "refined", "low", "high", "lo", "hi", "lf", "mf", "hf"),
    *("lofi", "hifi", "lowfidelity", "highfidelity", "cheap", "expensive", "rough", "draft", "fast", "slow", "full"),
    *("approximate", "approx", "exact", "accurate"),
}
FIDELITY_HEADERS = {
    *("fidelity", "fid", "level", "lvl", "lod", "mesh", "meshsize", "grid", "gridsize", "resolution", "refinement"),
    *("elements", "cells", "epoch", "epochs", "budget", "source", "tier"),
}
FIDELITY_SIGNS = (LEVELS - {"mf"}) | {"fidelity", "level", "mesh"}  # in brackets after a name; mF is a unit


def words(header: str) -> list[str]:
    """The words of a header such as `meshSize` or `n_epochs`, in lower case."""
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", header).casefold())
