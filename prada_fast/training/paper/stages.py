"""The paper's training stages, run on many fits side by side."""

import math
import warnings
from collections.abc import Sequence
from functools import partial
from typing import Literal

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from prada_fast.engine import Optimizer
from prada_fast.network import Array, Network
from prada_fast.training.paper.spreading import train_epochs
from prada_fast.training.problem import FitResult, Problem

Epochs = int | Literal["converge"]

REPORTS = 50  # history rows and progress updates in a stage of fixed length
# A stage has converged when a window of steps lowers its objective by less than the tolerance.
WINDOW_STEPS, TOLERANCE, MAX_WINDOWS = 2500, 2e-3, 100
MAX_PENALTY = 1e18  # its square, in Adam's second moment, still fits a float32


def glorot_start(n_columns: int, n_units: int, rng: np.random.Generator) -> Network:
    limit = math.sqrt(6 / (n_columns + n_units))
    w1 = rng.uniform(-limit, limit, (n_columns, n_units))
    return Network.of(w1, np.zeros(n_units), np.zeros(n_units), 0.0, mask=np.ones_like(w1))


def adaptive_penalty(network: Network, lam: float, gamma: float) -> Array:
    """Stage 2: lam times the *mean* over each layer of |w| / |w_start| ** gamma."""
    w1, w2 = (
        lam / max(w.size, 1) / np.maximum(np.abs(w, dtype=float) ** gamma, 1e-10)
        for w in (network.w1, network.w2)
    )
    return np.minimum(network.flatten(w1=w1, w2=w2), MAX_PENALTY)


def proximal_penalty(network: Network, lam: float, gamma: float) -> Array:
    """Stage 3: the sum in place of the means, and the floor inside the power."""
    w1, w2 = (
        lam / np.maximum(np.maximum(np.abs(w, dtype=float), 1e-10) ** gamma, 1e-200)
        for w in (network.w1, network.w2)
    )
    return np.minimum(network.flatten(w1=w1, w2=w2), MAX_PENALTY)


def run_stage(
    name: str,
    problem: Problem,
    fits: Sequence[FitResult],
    optimizer: Optimizer,
    epochs: Epochs,
    penalties: Sequence[Array] | None = None,
) -> None:
    """Train each fit's network in place, from fresh moments."""
    if epochs == 0:
        return
    engine, rows = problem.engine, problem.rows
    batches = math.ceil(problem.all_rows.n_rows / optimizer.batch_size)
    if epochs == "converge":
        segments = [math.ceil(WINDOW_STEPS / batches)] * MAX_WINDOWS
    else:
        segments = np.diff(np.linspace(0, epochs, min(epochs, REPORTS) + 1, dtype=int)).tolist()
    active = [
        (fit, engine.start(fit.network, rows, optimizer, penalties[i] if penalties else None))
        for i, fit in enumerate(fits)
    ]
    previous = np.full(len(active), np.inf)
    with problem.progress.stage(name, None if epochs == "converge" else epochs):
        for segment in segments:
            runs = [run for _, run in active]
            work = partial(train_epochs, problem, runs, segment)
            states = problem.checkpoint.step(name, work)
            for run, state in zip(runs, states, strict=True):
                run.state = state
            for fit, run in active:
                fit.network = run.network
                fit.record(name, segment * batches, run.loss)
            problem.progress.advance(segment, f"loss {min(run.loss for _, run in active):.4g}")
            if epochs == "converge":
                objectives = np.array([run.objective for _, run in active])
                improving = objectives < (1 - TOLERANCE) * previous
                active = [pair for pair, on in zip(active, improving, strict=True) if on]
                previous = objectives[improving]
                if not active:
                    return
    if epochs == "converge":
        message = f"the {name} stage was still improving after {sum(segments)} epochs"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
