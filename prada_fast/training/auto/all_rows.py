"""Brings in the rows that the search did not see."""

from dataclasses import replace
from functools import partial

import numpy as np

from prada_fast.data.streaming.store import EncodedRows
from prada_fast.engine import DeviceRows, Engine
from prada_fast.engine.stream import RowStream
from prada_fast.network import Array, Network
from prada_fast.training.auto.comparison import COMPONENT_COST
from prada_fast.training.auto.criterion import Search
from prada_fast.training.auto.refit import QUASI_NEWTON_STEPS, PenalizedFit, refit
from prada_fast.training.auto.rounds import MAX_PARAMETERS, Rounds
from prada_fast.training.auto.sketch import sketch
from prada_fast.training.problem import Problem

DRAWN_CELLS, MAX_DRAWN = 6_000_000, 200_000
STREAM_SKETCH = 100_000
MAX_ODDS = 25  # in a row's deviance over the dispersion
SHARPENING_ROUNDS, FULL_ROUNDS = 3, 2
FULL_TOLERANCE = 2e-5  # a pass over all rows must gain this share of the error to earn another


def _draw(
    engine: Engine,
    rows: DeviceRows,
    chunk: EncodedRows,
    network: Network,
    deviance: float,
    rate: float,
    seed: int,
) -> EncodedRows:
    """Keep a row with a chance that rises with its deviance, and weigh it by the inverse."""
    surprise = engine.row_deviances(network, rows) / engine.loss.dispersion(deviance)
    odds = (2 + np.minimum(surprise, MAX_ODDS)) / 3
    chance = np.minimum(rate * odds, 1)
    rng = np.random.default_rng([seed, chunk.take(slice(64)).checksum(0)])
    weight = (1 if rows.weight is None else rows.weight) / chance
    drawn = np.flatnonzero(rng.random(len(rows)) < chance)
    return EncodedRows(rows.x, rows.target, weight, offset=rows.offset).take(drawn)


def _deviances(
    engine: Engine, rows: DeviceRows, chunk: EncodedRows, networks: list[Network]
) -> Array:
    weight = 1 if rows.weight is None else rows.weight
    return np.array([np.sum(weight * engine.row_deviances(net, rows)) for net in networks])


def _drawn_count(problem: Problem) -> int:
    return min(MAX_DRAWN, DRAWN_CELLS // problem.layout.n_columns, problem.all_rows.n_rows)


def is_sharpened(problem: Problem, searched: DeviceRows) -> bool:
    return _drawn_count(problem) >= 1.5 * len(searched)


def sharpen(problem: Problem, rounds: Rounds, network: Network) -> Network:
    """Search on, over rows drawn by residual from the whole set, where rare regions show up.
    The result stands only if all the rows confirm it."""
    engine, layout, stream = problem.engine, problem.layout, problem.all_rows
    count = _drawn_count(problem)
    if not is_sharpened(problem, rounds.comparison.search.rows):
        return network
    deviance = engine.deviance(network, rounds.comparison.search.rows)
    seed = int(problem.rng.integers(2**63))
    drawn = EncodedRows.joined(stream.each(_draw, network, deviance, count / stream.n_rows, seed))
    drawn = drawn.take(problem.rng.permutation(len(drawn.y)))
    assert drawn.weight is not None
    rows = engine.load(drawn.x, drawn.y, drawn.weight / drawn.weight.mean(), drawn.offset)
    search = replace(Search.of(problem, rows), sparsity=rounds.comparison.search.sparsity)
    work = partial(refit, search, network, 2)
    kept = problem.checkpoint.step("refit", work, PenalizedFit).network
    if kept.n_parameters >= MAX_PARAMETERS:
        return kept
    rounds = replace(rounds, comparison=replace(rounds.comparison, search=search))
    grown = rounds.sparse(kept, SHARPENING_ROUNDS)
    if layout.components(grown.fitted.network) != layout.components(kept):
        grown = rounds.pruned(grown)
    sharper = grown.fitted.network

    sizes = [len(layout.components(candidate)) for candidate in (kept, sharper)]
    if problem.validation is None:
        errors = stream.total(_deviances, (2,), [kept, sharper]) / stream.n_rows
    else:
        errors = np.array([engine.deviance(n, problem.validation) for n in (kept, sharper)])
    gain = engine.loss.criterion(errors[0]) - engine.loss.criterion(errors[1])
    cost = (search.penalty(sharper) - search.penalty(kept)) / stream.n_rows
    cost += search.sparsity * COMPONENT_COST * (sizes[1] - sizes[0])
    allowed = problem.max_components is None or sizes[1] <= problem.max_components
    return sharper if allowed and gain > cost else kept


def refit_on_stream(problem: Problem, network: Network) -> Network:
    """Near the optimum J'J hardly changes, so one serves."""
    stream: RowStream = problem.all_rows
    search = Search.of(problem, problem.rows)
    search = replace(search, n=search.n * stream.n_rows / len(problem.rows))
    rows = sketch(problem.engine, problem.rows, STREAM_SKETCH)
    gram = problem.engine.normal_equations(network, rows)[:-1, :-1]
    tolerance = max(1.0, QUASI_NEWTON_STEPS * FULL_TOLERANCE * search.n)
    for _ in range(FULL_ROUNDS):
        fitted = refit(search, network, 1, gram=gram, over=stream, tolerance=tolerance)
        network = fitted.network
        problem.progress.advance(1, f"loss {fitted.deviance:.5g}")
    return network
