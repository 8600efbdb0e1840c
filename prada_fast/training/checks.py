"""Checks on settings, with messages that say what is allowed."""

import math
import operator
from numbers import Integral, Real

import numpy as np


def check_count(name: str, value: object, least: int, *alternatives: str | None) -> None:
    if isinstance(value, str | None) and value in alternatives:
        return
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(_refusal(name, f"a whole number of at least {least}", alternatives, value))


def check_number(name: str, value: object, *alternatives: str, positive: bool = False) -> None:
    if isinstance(value, str) and value in alternatives:
        return
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (0 <= number < math.inf) or (positive and number == 0):
        wanted = "a positive number" if positive else "a number of at least 0"
        raise ValueError(_refusal(name, wanted, alternatives, value))


def as_seed(random_state: object) -> int:
    """A generator gives a seed and moves on; None draws a fresh one."""
    if isinstance(random_state, np.random.RandomState):
        return int(random_state.randint(2**31))
    if random_state is None or isinstance(random_state, np.random.Generator):
        return int(np.random.default_rng(random_state).integers(2**63))
    check_count("random_state", random_state, 0, None)
    return operator.index(random_state)  # type: ignore[arg-type]


def _refusal(name: str, wanted: str, alternatives: tuple[str | None, ...], value: object) -> str:
    return f"{name} must be {' or '.join([wanted, *map(repr, alternatives)])}, not {value!r}"
