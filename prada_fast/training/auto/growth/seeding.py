"""Makes a bundle for a promising term: where its units start, and their prior."""

from typing import NamedTuple

import numpy as np

from prada_fast.engine.bundles import UNITS, Bundle, Link
from prada_fast.network import Array
from prada_fast.training import choices
from prada_fast.training.auto.basis.dictionary import RANGE, STEP_SLOPE
from prada_fast.training.auto.growth.inputs import Axes, Input
from prada_fast.training.auto.growth.picking import Pick


class Lines(NamedTuple):
    """Of a bundle's `theta`, with the settings that they share."""

    weights: Array
    rate: float
    decay: float
    bound: float = np.inf


def new_bundle(
    pick: Pick,
    inputs: list[Input],
    axes: Axes,
    x: Array,
    n_rows: float,
    rng: np.random.Generator,
) -> Bundle:
    """Each unit crosses zero near a row whose cell has a large residual, and has no output yet.
    `x` holds the placing rows, and `n_rows` will train the bundle."""
    promise, odds = pick.promise, pick.signal**2 + 1e-300
    centres = x[rng.choice(len(x), UNITS, p=odds / odds.sum())].astype(float)
    slope = choices.BUNDLE_SLOPE * promise.bins
    numbers = [own for own in inputs if not own.levels]
    unit = 2 * promise.noise / n_rows  # the decay of a weight whose prior has a variance of 1
    links, lines, z = [], [], np.zeros(UNITS)
    directions = rng.normal(size=(sum(len(own.numbers) for own in numbers), UNITS))
    slopes = slope * choices.SLOPE_SPREAD ** np.linspace(-1, 1, UNITS)
    directions *= slopes / np.maximum(np.linalg.norm(directions, axis=0), 1e-9)
    columns = ((own, own.start + i) for own in numbers for i in range(len(own.numbers)))
    for (own, column), weights in zip(columns, directions, strict=True):
        bound = axes.most_steps.get(own.feature, np.inf) * STEP_SLOPE / RANGE
        if len(numbers) < len(inputs):  # one level may jump, as when a site gets a new instrument
            bound = np.inf
        weights = weights.clip(-bound, bound)
        links.append(Link(column))
        decay = unit / (choices.SLOPE_DEVIATION * slope) ** 2
        lines.append(Lines(weights, slope**0.5, decay, bound))
        z += weights * centres[:, column]
    for own in (own for own in inputs if own.levels):
        spread = choices.LEVEL_START / max(own.levels / 10, 1) ** choices.LEVEL_START_POWER
        table = rng.normal(0, spread, (own.levels, UNITS)) * (np.arange(own.levels) > 0)[:, None]
        links.append(Link(own.code_at, own.levels))
        lines.append(Lines(table, 1.0, unit / choices.LEVEL_DEVIATION**2))
        z += table[centres[:, own.code_at].astype(int), np.arange(UNITS)]
    biases = Lines(rng.normal(0, 0.5, UNITS) - z, slope**0.5, 0.0)
    decay = unit / (choices.OUTPUT_DEVIATION * promise.size) ** 2
    outputs = Lines(0 * z, choices.OUTPUT_RATE * promise.size, decay)
    weights, *by_line = zip(biases, outputs, *lines, strict=True)
    counts = [np.size(own) // UNITS for own in weights]
    theta = np.vstack(weights).astype(np.float32)
    return Bundle(links, theta, *(np.repeat(np.array(own, "f"), counts) for own in by_line))
