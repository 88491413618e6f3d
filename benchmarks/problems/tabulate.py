"""Run a simulator over a Sobol sample of designs at every fidelity, and write the table that the suite reads.

    python -m benchmarks.problems.tabulate battery cantilever forest

It needs the `simulators` extra. docs/problems.md describes the three problems.
"""

import argparse
import functools
import itertools
import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import qmc

TABLES = Path(__file__).parent / "tables"


class Simulator(NamedTuple):
    """`run(design, fidelity)` gives one value per output. Fidelities are named, cheapest first."""

    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    fidelities: tuple[str, ...]
    designs: Callable[[], np.ndarray]
    run: Callable[[np.ndarray, str], tuple[float, ...]]


def _sobol(lower: list[float], upper: list[float], count: int) -> np.ndarray:
    return qmc.scale(qmc.Sobol(len(lower), rng=0).random_base2(count.bit_length())[:count], lower, upper)


def _battery_designs() -> np.ndarray:
    """Each geometry needs a model of its own, so those two inputs lie on a grid."""
    geometries = list(itertools.product([40, 60, 80, 100, 120, 140], [2, 4, 6, 8]))
    rest = _sobol([0.2, 0.2, np.log10(3)], [0.5, 0.5, np.log10(30)], 32 * len(geometries))
    return np.column_stack([np.repeat(geometries, 32, axis=0), rest.round(3)])


def _pybamm() -> Any:
    os.environ["PYBAMM_DISABLE_TELEMETRY"] = "true"  # read on import
    import pybamm

    return pybamm


@functools.lru_cache(maxsize=2)
def _cell(model: str, thickness: float, radius: float) -> Any:
    pybamm = _pybamm()
    values = pybamm.ParameterValues("Chen2020")
    stretch = 1e-6 * thickness / values["Positive electrode thickness [m]"]
    for side in ("Positive", "Negative"):
        porosity = pybamm.InputParameter(side)
        values[f"{side} electrode thickness [m]"] *= stretch
        values[f"{side} particle radius [m]"] = 1e-6 * radius
        values[f"{side} electrode porosity"] = porosity
        values[f"{side} electrode active material volume fraction"] = 1 - porosity
    values["Current function [A]"] = pybamm.InputParameter("current")
    return pybamm.Simulation(getattr(pybamm.lithium_ion, model.upper())(), parameter_values=values)


def _discharge(design: np.ndarray, model: str) -> tuple[float, float]:
    """Energy (Wh/kg) and mean power (W/kg) of a discharge at constant current, down to the cut-off voltage."""
    thickness, radius, positive, negative, log_current = design
    cell, current = _cell(model, thickness, radius), 10**log_current
    try:
        solution = cell.solve([0, 6 * 3600], inputs={"Positive": positive, "Negative": negative, "current": current})
    except _pybamm().SolverError:
        return np.nan, np.nan
    seconds = np.linspace(0, solution.t[-1], 1000)
    joules = current * np.trapezoid(solution["Voltage [V]"](seconds), seconds)

    values, electrolyte = cell.parameter_values, 1280
    porosities = {"Positive electrode": positive, "Negative electrode": negative}
    porosities |= {"Separator": values["Separator porosity"]}
    porosities |= {"Positive current collector": 0, "Negative current collector": 0}
    per_area = sum(
        values[f"{layer} thickness [m]"] * ((1 - pores) * values[f"{layer} density [kg.m-3]"] + pores * electrolyte)
        for layer, pores in porosities.items()
    )
    mass = per_area * values["Electrode height [m]"] * values["Electrode width [m]"]
    return joules / 3600 / mass, joules / seconds[-1] / mass


def bend(heights: np.ndarray, mesh: str | int) -> tuple[float, float]:
    """Mass (kg) and tip deflection (mm) of a steel plate, 600 mm long and 10 mm thick, with 1 kN across its tip.

    `mesh` is a name, or the number of linear elements along the plate.
    """
    import skfem
    from skfem.models.elasticity import linear_elasticity

    length, thickness, load, young, poisson = 600.0, 10.0, 1000.0, 210e3, 0.3
    along = {"coarse": 8, "fine": 48}.get(mesh, mesh)
    across, element = (6, skfem.ElementQuad2()) if mesh == "fine" else (along // 8 + 1, skfem.ElementQuad1())
    strip = skfem.MeshQuad.init_tensor(np.linspace(0, length, along + 1), np.linspace(-0.5, 0.5, across + 1))
    stations = np.linspace(0, length, len(heights))
    plate = strip.morphed(None, lambda p: p[1] * np.interp(p[0], stations, heights))
    basis = skfem.Basis(plate, skfem.ElementVector(element))
    plane_stress = linear_elasticity(young * poisson / (1 - poisson**2), young / (2 + 2 * poisson))
    shear = skfem.LinearForm(lambda v, _: v[1] * load / heights[-1])
    force = shear.assemble(basis.boundary(lambda p: np.isclose(p[0], length)))
    clamped = basis.get_dofs(lambda p: np.isclose(p[0], 0))
    displacement = skfem.solve(*skfem.condense(thickness * plane_stress.assemble(basis), force, D=clamped))
    return 7.85e-6 * thickness * np.trapezoid(heights, stations), force @ displacement / load


def _forest_designs() -> np.ndarray:
    trees, depth, leaf, features, rows = _sobol([1, 1.5, 0, 0, 0.2], [6, 14.5, 4, 5, 1], 768).T
    trees, leaf, features = (np.log2(np.round(2**power)).round(4) for power in (trees, leaf, features))
    return np.column_stack([trees, depth.round(), leaf, features, rows.round(2)])


@functools.cache
def _digits() -> list[np.ndarray]:
    from sklearn.datasets import load_digits
    from sklearn.model_selection import train_test_split

    return train_test_split(*load_digits(return_X_y=True), train_size=1080, random_state=0)


def train(design: np.ndarray, share: str) -> tuple[float, float]:
    """The share of held-out digits that a random forest gets wrong, and the number of its nodes."""
    from sklearn.ensemble import RandomForestClassifier

    trees, depth, leaf, features, rows = design
    images, held_images, labels, held_labels = _digits()
    count = len(labels) // {"ninth": 9, "third": 3, "all": 1}[share]
    forest = RandomForestClassifier(
        round(2**trees),
        max_depth=round(depth),
        min_samples_leaf=round(2**leaf),
        max_features=round(2**features),
        max_samples=round(rows * count),
        random_state=0,
    ).fit(images[:count], labels[:count])
    return 1 - forest.score(held_images, held_labels), sum(tree.tree_.node_count for tree in forest)


SIMULATORS = {
    "battery": Simulator(
        ("thickness", "particle_radius", "positive_porosity", "negative_porosity", "log10_current"),
        ("energy", "power"),
        ("spm", "dfn"),
        _battery_designs,
        _discharge,
    ),
    "cantilever": Simulator(
        tuple(f"height{station}" for station in range(5)),
        ("mass", "deflection"),
        ("coarse", "fine"),
        lambda: _sobol([10] * 5, [100] * 5, 1000).round(1),
        bend,
    ),
    "forest": Simulator(
        ("log2_trees", "depth", "log2_leaf", "log2_features", "bootstrap_share"),
        ("error", "nodes"),
        ("ninth", "third", "all"),
        _forest_designs,
        train,
    ),
}


def tabulate(name: str) -> None:
    """Write a row per design: its inputs, then each output at each fidelity. Print the median time of each fidelity."""
    simulator = SIMULATORS[name]
    designs = simulator.designs()
    values = np.empty((len(designs), len(simulator.outputs), len(simulator.fidelities)))
    for level, fidelity in enumerate(simulator.fidelities):
        seconds = []
        for row, design in enumerate(designs):
            start = time.process_time()
            values[row, :, level] = simulator.run(design, fidelity)
            seconds.append(time.process_time() - start)
        print(f"{name}, {fidelity}: {1000 * np.median(seconds):.1f} ms", flush=True)
    columns = [*simulator.inputs, *map(".".join, itertools.product(simulator.outputs, simulator.fidelities))]
    table = np.column_stack([designs, values.reshape(len(designs), -1)])
    np.savetxt(TABLES / f"{name}.csv", table, "%.5g", ",", header=",".join(columns), comments="")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.problems.tabulate", description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="+", choices=list(SIMULATORS))
    for chosen in parser.parse_args().names:
        tabulate(chosen)
