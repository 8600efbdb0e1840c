"""The dense stage and the adaptive-lasso path, which propose a first structure."""

import math
from dataclasses import replace

import numpy as np

from prada_fast.data.features.layout import Layout
from prada_fast.engine import DeviceRows, Optimizer, Rule
from prada_fast.network import Array, Network
from prada_fast.training.auto.robust_weights import ignoring_gross_errors
from prada_fast.training.limits import cap_order
from prada_fast.training.problem import FitResult, Problem

BATCH = 256
DENSE_STEPS, DENSE_CHECKS, DENSE_RATES = 3000, 10, (2e-2, 2e-3)
GROSS_EVERY = 3  # checks between looks for gross errors
DENSE_L1 = 1.5  # in units of held-out deviance / rows, as are the lambdas
PATH_STEPS, PATH_RATES = 300, (1e-2, 2e-3)
FIRST_LAM, LAM_FACTOR, MAX_LAMS = 0.2, 1.7, 40
UNCAPPED_LAMS = 1  # weights need this long to show which of a unit's inputs matter
SIDE_LINK_FACTOR = 4.0  # on all but a unit's strongest feature: this removes false interactions
MAX_PARAMETERS = 500
PARAMETER_PENALTY = 3.0  # in choosing a network from the path


def axis_start(rows: DeviceRows, layout: Layout, n_units: int, rng: np.random.Generator) -> Network:
    """Three units in four start nearly along one input, centred on a random row."""
    usable = np.flatnonzero(layout.for_units)
    limit = math.sqrt(6 / (len(usable) + n_units))
    w1, b1 = rng.uniform(-limit, limit, (layout.n_columns, n_units)), np.zeros(n_units)
    numbers = np.flatnonzero(layout.for_units & ~layout.is_flag)
    units = np.arange(3 * n_units // 4 if len(numbers) else 0)
    columns = np.resize(rng.permutation(numbers), len(units))
    slopes = np.exp(rng.uniform(math.log(0.5), math.log(4), len(units)))
    w1[:, units] /= 10
    w1[columns, units] = slopes
    b1[units] = -slopes * rows.x[rng.integers(len(rows), size=len(units)), columns]
    mask = np.broadcast_to(layout.for_units[:, None], w1.shape)
    return Network.of(w1, b1, np.zeros(n_units), 0.0, mask=mask, slope_mask=layout.for_lines)


def adaptive_weights(network: Network, layout: Layout) -> Array:
    strongest = layout.feature_sizes(network.w1).argmax(axis=0)
    side = np.where(layout.feature_of[:, None] == strongest, 1, SIDE_LINK_FACTOR)
    factors = network.flatten(w1=side, w2=1, slopes=1)
    return factors / (np.abs(network.vector()) + 0.02)


def lasso_path(problem: Problem, held: DeviceRows, max_order: int, fit: FitResult) -> Network:
    """Return a small network that does well on `held`. `fit` starts as a constant.

    Penalties are scaled by the held-out error, which does not collapse when the network
    memorises its rows.
    """
    engine, n = problem.engine, len(problem.rows)
    network = axis_start(problem.rows, problem.layout, problem.n_hidden, problem.rng)
    network, loss = replace(network, b2=fit.network.b2), engine.loss
    noise = engine.deviance(fit.network, held)
    most_noise = 2 * max(loss.dispersion(noise), 1)
    walked, rows = [(fit.network, noise)], problem.rows

    def train(stage: str, steps: int, rates: tuple[float, float], penalty: Array) -> Network:
        optimizer = Optimizer(
            Rule.PROXIMAL_ADAM, _even_batch(n), *rates, steps, beta2=0.99, rough_tanh=True
        )
        run = engine.start(network, rows, optimizer, penalty)
        engine.train([run], steps)
        fit.network = run.network
        fit.record(stage, steps, run.loss)
        problem.progress.advance(1, f"{fit.history[-1].n_units} units")
        return fit.network

    high, low = DENSE_RATES
    rates = low + (high - low) * (1 + np.cos(np.linspace(0, np.pi, DENSE_CHECKS + 1))) / 2
    effort = min(max(n / 4000, 0.5) ** 0.5, 2)
    steps = round(effort * DENSE_STEPS / DENSE_CHECKS)
    with problem.progress.stage("dense", DENSE_CHECKS):
        for check in range(DENSE_CHECKS):
            strength = DENSE_L1 * (min(loss.dispersion(noise), most_noise) + 1e-3) / n
            strength *= 1 if check else 0.1
            penalty = network.flatten(w1=strength, w2=strength, slopes=strength)
            if check % GROSS_EVERY == 0:
                rows = ignoring_gross_errors(engine, problem.rows, network)
            network = train("dense", steps, (rates[check], rates[check + 1]), penalty)
            noise = engine.deviance(network, held)

    steps = round(effort * PATH_STEPS)
    with problem.progress.stage("lasso path", None):
        for place in range(MAX_LAMS):
            network = network.compact()
            if place >= UNCAPPED_LAMS:
                capped = cap_order(network, problem.layout, max_order)
                network = replace(capped, slope_mask=network.slope_mask)
            lam = (
                FIRST_LAM * LAM_FACTOR**place * (min(loss.dispersion(noise), most_noise) + 1e-4) / n
            )
            penalty = lam * adaptive_weights(network, problem.layout)
            network = train("lasso", steps, PATH_RATES, penalty).compact()
            error = engine.deviance(network, held)
            noise = min(noise, error)
            if place >= UNCAPPED_LAMS and network.n_parameters <= min(MAX_PARAMETERS, n / 2):
                walked.append((network, error))
            is_far_worse = loss.criterion(error) - loss.criterion(noise) > math.log(2)
            if network.n_parameters == 1 or (len(walked) > 1 and is_far_worse):
                break

    cost = PARAMETER_PENALTY / n
    return min(walked, key=lambda w: loss.criterion(w[1]) + cost * w[0].n_parameters)[0]


def _even_batch(n_rows: int) -> int:
    """A short last batch would get as large a step as a full one."""
    return math.ceil(n_rows / math.ceil(n_rows / BATCH))
