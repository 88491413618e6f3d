"""Codes that compiled code reports, since it cannot raise: what happened to a query, and why it was made."""

import enum


class Status(enum.IntEnum):
    """The outcome of a query or a step. `Status(int(info.status)).message` explains it.

    Codes below `FULL` come with a query. From `FULL` on there is none: nothing is evaluated or charged.
    """

    OK = 0
    FALLBACK = 1
    FAILED = 2
    FULL = 10
    BUDGET_SPENT = 11
    EXHAUSTED = 12
    INFEASIBLE = 13
    CONVERGED = 14
    STOPPED = 15

    @property
    def message(self) -> str:
        """What happened, and what to change."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "The query came from the initial design, the acquisition function or exploration.",
    Status.FALLBACK: "The acquisition was flat or not finite, so the query fills the space instead.",
    Status.FAILED: "The evaluation gave NaN or infinity. Its cost was charged and its finite values are used.",
    Status.FULL: "The state is full. Enlarge it with optimizer.grow(state, capacity), or raise capacity.",
    Status.BUDGET_SPENT: "What is left of the budget does not pay for another evaluation.",
    Status.EXHAUSTED: "Every design has been evaluated at every fidelity: the space is exhausted.",
    Status.INFEASIBLE: (
        "No design that satisfies feasible(x) was found. Check the predicate, or narrow the space. If it limits a sum "
        "of inputs, such as shares that add up to 1, use Problem(linear=[Linear(...)]), which is met by construction."
    ),
    Status.STOPPED: "The callback ended the run.",
    Status.CONVERGED: "The stopping rule expects too little from more evaluations.",
}


class Reason(enum.IntEnum):
    """Why a query was made. Compiled code gives the number.

    Attributes:
        NONE: There is no query, or the evaluation was not asked for.
        DESIGN: It is the next point of `Method.design`.
        LEARN: It has the most information gain for its cost, by `Method.acquisition`.
        MEASURE: It is the full evaluation that adds the most to the measured front, likewise.
        EXPLORE: It is the design furthest from all others, because nothing else is worth evaluating.
        PAIR: A known design was tried at another fidelity. Only stored studies have such trials.
        VERIFY: A design is tried again, because one of its values looked too good.
        FALLBACK: It is the design furthest from all others, because the acquisition function was flat or not finite.
        PASSED: It was no query: a resumable evaluation passed these values on its way.
    """

    NONE = 0
    DESIGN = 1
    LEARN = 2
    MEASURE = 3
    EXPLORE = 4
    PAIR = 5
    VERIFY = 6
    FALLBACK = 7
    PASSED = 8
