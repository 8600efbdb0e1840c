"""The paper's stages, from the proposal: Adam on every weight, then the adaptive lasso."""

import math
from dataclasses import replace

import numpy as np

from prada_fast.data.features.layout import Layout
from prada_fast.engine import Optimizer, Rule
from prada_fast.network import Array, Network
from prada_fast.training import budgets, choices
from prada_fast.training.auto.condensing.criterion import Search
from prada_fast.training.limits import cap_order


def starting_units(search: Search, proposal: Network, most: int) -> Network:
    """Take at most `most` of the proposal's units, from each term in turn and the strongest first,
    and fit them and lines to its scores. Each may read every feature that the proposal does."""
    layout, x = search.layout, search.rows.x[: budgets.SIZE_ROWS]
    outputs = np.tanh(x @ proposal.w1 + proposal.b1)
    order = np.argsort(-np.abs(proposal.w2) * outputs.std(axis=0), kind="stable")
    terms = layout.groups(proposal, layout.components(proposal))[0][order]
    turns = np.tril(terms[:, None] == terms).sum(axis=1)
    units = proposal.take_units(taken := order[np.argsort(turns, kind="stable")[:most]])
    units = replace(units, details=())
    used = proposal.mask.any(axis=1) | proposal.slope_mask
    used = np.isin(layout.feature_of, layout.feature_of[used])
    mask = units.mask | (used & layout.for_units)[:, None]
    start = replace(units, mask=mask, slope_mask=used & layout.for_lines)
    columns = np.column_stack([outputs[:, taken], x[:, start.slope_mask], np.ones(len(x))])
    gram = columns.T @ columns + choices.START_RIDGE * len(x) * np.eye(columns.shape[1])
    weights = np.linalg.solve(gram, (outputs @ proposal.w2 + x @ proposal.slopes) @ columns)
    return start.with_output_weights(weights[:-1], weights[-1] + proposal.b2)


def adaptive_weights(network: Network, layout: Layout) -> Array:
    strongest = layout.feature_sizes(network.w1).argmax(axis=0)
    side = np.where(layout.feature_of[:, None] == strongest, 1, choices.SIDE_LINK_FACTOR)
    factors = network.flatten(w1=side, w2=1, slopes=1)
    return factors / (np.abs(network.vector()) + choices.LASSO_FLOOR)


def _trained(search: Search, network: Network, steps: int, penalty: Array) -> Network:
    n = len(search.rows)
    batch = math.ceil(n / math.ceil(n / budgets.BATCH))  # a short last one would step as far
    rates = choices.FIRST_RATE, choices.LAST_RATE
    optimizer = Optimizer(Rule.PROXIMAL_ADAM, batch, *rates, steps, beta2=0.99, rough_tanh=True)
    run = search.engine.start(network, search.rows, optimizer, penalty)
    search.engine.train([run], steps)
    return run.network


def adam_stage(search: Search, network: Network, noise: float) -> Network:
    """`noise` is the dispersion that the proposal leaves on rows it has not seen."""
    strength = choices.ADAM_L1 * noise / search.n
    penalty = network.flatten(w1=strength, w2=strength, slopes=strength)
    return _trained(search, network, budgets.ADAM_STEPS, penalty).compact()


def lasso_path(search: Search, network: Network, noise: float, max_order: int) -> Network:
    """Raise the penalty until no unit is left, and return the best network on the way."""
    path = []
    for place in range(budgets.LAMBDAS):
        lam = choices.FIRST_LAMBDA * choices.LAMBDA_FACTOR**place * noise / search.n
        penalty = lam * adaptive_weights(network, search.layout)
        network = _trained(search, network, budgets.LASSO_STEPS, penalty).compact()
        if place:  # the first penalty only shows which of a unit's features matter
            path.append(network)
            if not network.n_units:
                break
        capped = cap_order(network, search.layout, max_order)
        network = replace(capped, slope_mask=network.slope_mask)
    return min(path, key=lambda own: (not search.has_room(own), search.score(own)))
