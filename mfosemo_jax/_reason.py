"""Why a query was bought."""

import enum


class Reason(enum.IntEnum):
    """Why a query was bought. Compiled code gives the number.

    Attributes:
        NONE: There is no query, or the evaluation was not asked for.
        DESIGN: It is the next point of `Method.design`.
        LEARN: It teaches the most for its cost, by `Method.acquisition`.
        MEASURE: It is the full evaluation that adds the most to the measured front, likewise.
        EXPLORE: It is the design furthest from all others, because nothing else is worth buying.
        PAIR: A known design was tried at another fidelity. Only stored studies have such trials.
        VERIFY: A design is tried again, because one of its values looked too good.
        FALLBACK: It is the design furthest from all others, because the rule's values told nothing.
        PASSED: It was not bought: a resumable evaluation passed these values on its way.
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
