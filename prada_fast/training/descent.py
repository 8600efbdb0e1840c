"""Quasi-Newton steps that start from a known inverse Hessian."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from prada_fast.network import Array

HALVINGS = 8

Memory = list[tuple[Array, Array, float]]  # steps, their changes in the gradient, their products


class Point(NamedTuple):
    at: Array
    value: float
    gradient: Array  # of half the value


def direction(solve: Callable[[Array], Array], gradient: Array, memory: Memory) -> Array:
    """The L-BFGS two-loop recursion."""
    way, shares = -gradient, []
    for step, change, product in reversed(memory):
        shares.append(step @ way / product)
        way -= shares[-1] * change
    way = solve(way)
    for step, change, product in memory:
        way += (shares.pop() - change @ way / product) * step
    return way


def descend(
    evaluate: Callable[[Array], Point],
    solve: Callable[[Array], Array],
    start: Point,
    tolerance: float,
    max_evaluations: int,
) -> tuple[Point, bool]:
    """Lower a convex function, and say whether a step now promises less than the tolerance."""
    here, memory = start, Memory()
    while True:
        step = direction(solve, here.gradient, memory)
        if not (promise := -float(step @ here.gradient)) > tolerance:
            return here, True
        if max_evaluations <= 0:
            return here, False
        for _ in range(HALVINGS):
            there, max_evaluations = evaluate(here.at + step), max_evaluations - 1
            if there.value < here.value:
                break
            # To the lowest point of the parabola through both, within reason.
            share = max(
                0.1, promise / (np.nan_to_num(there.value, nan=np.inf) - here.value + 2 * promise)
            )
            step, promise = share * step, share * promise
        else:
            return here, True
        if (product := float(step @ (change := there.gradient - here.gradient))) > 0:
            memory.append((step, change, product))
        here = there
