"""The benchmark's problems, by name. docs/problems.md describes them."""

import dataclasses
import functools
from pathlib import Path

import mfosemo_jax as mf
from benchmarks import split, store
from benchmarks.problems import engineering, simulators, variants
from benchmarks.problems.case import Case

_ENGINEERING = {
    "welded-beam": engineering.welded_beam,
    "disc-brake": engineering.disc_brake,
    "two-bar-truss": engineering.two_bar_truss,
    "vehicle-crash": engineering.vehicle_crash,
}
_PUBLIC = ("lcbench", "nmt", "hls", "noc")


def family(name: str) -> str:
    """Problems of one family differ only in their `args` and their reference."""
    return "lcbench" if name in split.LCBENCH else name


@functools.cache
def _first_task(folder: Path) -> mf.Problem:
    return mf.problems.lcbench(folder, split.LCBENCH[0].partition("-")[2])


def _public(name: str, data: Path | None) -> Case:
    kind, _, member = name.partition("-")
    if data is None or not (data / kind).is_dir():
        raise FileNotFoundError(f"{name} needs public data: give --data a folder that holds {kind}/.")
    if kind == "lcbench":
        task = mf.problems.lcbench(data / kind, member)
        return Case(dataclasses.replace(task, evaluate=_first_task(data / kind).evaluate), args=int(member))
    return Case(getattr(mf.problems, kind)(data / kind / f"{member or kind}.csv"), exact=False)


@functools.cache
def load(name: str, data: Path | None = None) -> Case:
    """A problem. LCBench and the measured tables are read from the folder `data`."""
    if name.partition("-")[0] in _PUBLIC:
        return _public(name, data)
    if "@" in name:
        return variants.one_setting(load(variants.base(name)), int(name.partition("@")[2]))
    if name in (*split.SIMULATORS, *split.WITH_KNOBS):
        return simulators.case(name, store.truths().get(name, {}).get("reference"))
    if name in _ENGINEERING:
        return Case(_ENGINEERING[name]())
    return Case(mf.problems.get(name) if name in mf.problems.names() else variants.problem(name))
