"""`mfosemo check`: one evaluation outside any study, told step by step."""

import contextlib
import math
import shlex
import time
from argparse import Namespace
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from mfosemo_jax._external import placeholders, recipe
from mfosemo_jax._external.ending import GRACE
from mfosemo_jax._external.folders import empty_folder, trials_folder
from mfosemo_jax._external.simulator import Execution, Simulator
from mfosemo_jax._problem import Problem, levels
from mfosemo_jax._problem.problem import keywords
from mfosemo_jax._problem.resuming import resumable, split_passed
from mfosemo_jax._run.jobs import explain, with_typed_key
from mfosemo_jax._run.workers import Workers
from mfosemo_jax._space import layout_of
from mfosemo_jax._space.text import printable
from mfosemo_jax._study.api import Study
from mfosemo_jax._trials import values
from mfosemo_jax.cli import _loading, _typed, _wording


def check(arguments: Namespace) -> int:
    """Evaluate one design, and show what was read."""
    problem, settings, _ = _loading.load(arguments)
    x, fidelity = _design(problem, arguments.inputs), _fidelity(problem, arguments.fidelity)
    return 0 if _show(problem, settings, x, fidelity) else 1


def _design(problem: Problem, assignments: Sequence[str]) -> Any:
    """A design that the search could ask for, with the inputs that the user names put in."""
    layout = layout_of(problem.space)
    if layout.table is not None:
        numbers = layout.table[len(layout.table) // 2].tolist()
    elif problem.feasible is None and not problem.linear:
        numbers = [axis.decode(np.array([0.5]), np).item() for axis in layout.axes.values()]
    elif (first := Study._in_memory(problem, None, {}).ask()) is not None:  # the middle may be forbidden
        numbers = layout.flatten(first.x)
    given = values.check_inputs(problem, "inputs", _typed.inputs(problem, assignments))
    x = values.with_inputs(problem, layout.unflatten(numbers), given)
    if isinstance(problem.evaluate, Simulator):
        return placeholders.as_simulated(problem, recipe.formats(problem.evaluate), x)
    return x


def _fidelity(problem: Problem, level: str | None) -> list[float]:
    """That level of each output that has it, and the cheapest of the others."""
    found = {}
    for output in problem.outputs if level is not None else ():
        with contextlib.suppress(ValueError):
            found[output.name] = _typed.level(output, str(level))
    if level is not None and not found:
        levels.read_level(max(problem.outputs, key=lambda output: len(output.costs)), level)  # says why not
    return [found.get(output.name, levels.level_numbers(output)[0]) for output in problem.outputs]


def _show(problem: Problem, settings: Mapping[str, Any], x: Any, numbers: list[float]) -> bool:
    """Describe the problem, evaluate it once, and say whether that gave every value."""
    print(problem)
    if "budget" in settings:
        print(f"  {_wording.budget(problem, settings['budget'])}")
    if problem.evaluate is None:
        print("\nThe problem is valid. It has no command to run, so drive it with ask and tell.")
        return True
    shown = levels.shown_fidelity(problem, numbers)
    named = printable(", ".join(map(str, shown[:1] if len(set(map(str, shown))) == 1 else shown)))
    print(f"\nOne evaluation at fidelity {named}, which costs {problem.cost(numbers):g}, with")
    print(*_wording.lines(values.input_texts(problem, x)), sep="\n", flush=True)
    start = time.perf_counter()
    if isinstance(problem.evaluate, Simulator):
        errors = _run_programs(problem.evaluate, x, shown, settings)
    else:
        errors = _call_function(problem, x, shown)
    seconds = time.perf_counter() - start
    if errors:
        _wording.note("\n".join(["the evaluation failed.", *errors]))
    else:
        print(f"\nEvery output has a value. The evaluation took {seconds:.2f} s.")
    return not errors


def _run_programs(simulator: Simulator, x: Any, shown: Any, settings: Mapping[str, Any]) -> list[str]:
    simulator.check_programs()
    trials, errors, shared = trials_folder(settings.get("study", simulator.file)), [], 0.0
    with Workers(simulator, None, 1, None, grace=settings.get("grace", GRACE)) as pool:
        for step in simulator.prepare(x, shown, empty_folder(trials / "check")):
            start = time.perf_counter()
            pool.function.run(step, math.inf)  # to its end, since the user wants to learn how long it takes
            seconds = time.perf_counter() - start
            shared += 0 if step.call.timeout else seconds
            print(f"\nRan {printable(shlex.join(step.command))}")
            print(f"Its output is kept in {_wording.path(step.folder)}. It was read as")
            errors += _show_readings(simulator.collect(step, trials, learn=False))
            _check_time(*((seconds, step.call.timeout) if step.call.timeout else (shared, settings.get("timeout"))))
    return errors


def _show_readings(execution: Execution) -> list[str]:
    texts, errors, others = dict.fromkeys(execution.step.outputs, "nothing"), [], []
    for name, found in execution.readings.items():
        texts[name] = f"{'nothing' if found.value is None else repr(found.value):<12} from {found.source!r}"
        others += [printable(f"  for {name}: {other!r}") for other in found.others]
        if found.value is not None and not math.isfinite(found.value):
            errors.append(f"{name} is {found.value}, which marks a failure.")
    heading = ["These other lines could have been taken. If one is the right one, give its output a pattern."]
    print(*_wording.lines(texts), *(heading + others if others else ()), sep="\n", flush=True)
    return errors + [execution.error] * bool(execution.error)


def _check_time(seconds: float, timeout: float | None) -> None:
    if timeout is not None and seconds > timeout:
        _wording.note(f"warning: a run would have ended this evaluation at its timeout of {timeout:g} s.")


def _call_function(problem: Problem, x: Any, shown: Any) -> list[str]:
    try:
        named = with_typed_key(keywords(problem.stochastic, np.zeros(2, np.uint32), None, any(resumable(problem))))
        y = values.check_values(problem, split_passed(problem.evaluate(x, shown, **named))[0])  # type: ignore[misc]
    except Exception as error:
        return [explain(error)]
    print("\nevaluate returned")
    print(*_wording.lines({output.name: repr(float(y[at])) for at, output in enumerate(problem.outputs)}), sep="\n")
    return [message] if (message := values.not_finite_message(problem, y)) else []
