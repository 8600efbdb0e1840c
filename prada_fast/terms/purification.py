"""The regression by which an interaction gives up what fewer features can explain.

With the functions of every feature side by side in F, the rows' weights in W and the interaction
in v, the weights are b = (F'WF + R)⁻¹ F'Wv for a diagonal ridge R. Feature j then takes F_j b_j.
Callers differ only in the functions that they offer.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from prada_fast.network import Array

Solver = Callable[[Array, Array], Array]


class Ridge(NamedTuple):
    """Shares a function evenly between near-copies of a feature."""

    relative: float  # to each function's sum of squares
    absolute: float


class Explained(NamedTuple):
    """What one block of functions takes: ``weights.T @ functions - mean``."""

    weights: Array
    mean: Array


def regress_products(
    gram: Array, cross: Array, widths: Sequence[int], ridge: Ridge, solve: Solver = np.linalg.solve
) -> list[Array]:
    """Return b by block, from F'WF and F'Wv. The blocks have so many functions each."""
    weights = solve(gram + np.diag(ridge.relative * gram.diagonal() + ridge.absolute), cross)
    return np.split(weights, np.cumsum(widths, dtype=int))[:-1]


def regress(
    blocks: Sequence[Array],
    values: Array,
    weight: Array | None,
    ridge: Ridge,
    solve: Solver = np.linalg.solve,
) -> list[Explained]:
    """With an intercept. Each block has shape (functions, rows), and `values` (rows,) or
    (interactions, rows). The products are float32 if all of those are."""
    dtype = np.result_type(values, *blocks)
    weight = np.ones(values.shape[-1], dtype) if weight is None else weight.astype(dtype)
    shares, root = weight / weight.sum(), np.sqrt(weight)
    means = [block @ shares for block in blocks]
    functions = (np.vstack(blocks) - np.concatenate(means)[:, None]) * root
    cross = functions @ ((values.T - values @ shares).T * root).T
    gram, widths = (functions @ functions.T).astype(float), [len(block) for block in blocks]
    found = regress_products(gram, cross, widths, ridge, solve)
    return [Explained(own, mean @ own) for own, mean in zip(found, means, strict=True)]
