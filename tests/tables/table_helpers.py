"""What the tests of tables share."""

import dataclasses

import mfosemo_jax as mf
from mfosemo_jax._tables import importing, reading

PLATE = mf.Problem(
    mf.Space(thickness=mf.Real(1, 8), ribs=mf.Integer(0, 6), material=mf.Choice(["steel", "alu"])),
    [mf.Objective("mass", costs=[2, 30]), mf.Objective("deflection", costs=[2, 30])],
    coupled=True,
    normalize_costs=False,
)
NAMED = dataclasses.replace(
    PLATE, objectives=[mf.Objective(name, {"coarse": 2, "fine": 30}) for name in ("mass", "deflection")]
)


def read_trials(problem, table, **settings):
    """What importing a table into an empty study gives. Rows that state no fidelity have the top one."""
    read = reading.read_table(problem, table, **{"fidelity": problem.top_fidelity, **settings})
    return importing.report(problem, read, importing.decide(problem, read, [], []))
