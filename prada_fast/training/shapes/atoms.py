"""Units and lines that keep a network monotone, as long as each weight has its own sign."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from prada_fast.data.features.layout import FeatureSet, Layout
from prada_fast.engine.host import write_outputs
from prada_fast.network import Array, Network
from prada_fast.training.auto.basis.dictionary import SEVERAL, Dictionary, Key
from prada_fast.training.auto.condensing.candidates import draw_units, vary_units

STEP_LEVELS = 4  # of the dictionary: a curve that must not turn back needs sharp corners
DRAWN = 500  # a budget of time: units in a round, for all the interactions together
STEEPEST = 12.0  # of a drawn unit, for the same corners


def is_monotone(network: Network, layout: Layout) -> bool:
    """Then each unit and line is monotone in every constrained column, and so is their sum."""
    slopes = np.column_stack([np.sign(network.w1) * np.sign(network.w2), network.slopes])
    return bool((layout.signs[:, None] * slopes >= 0).all())


def weight_signs(atoms: Network, layout: Layout) -> Array:
    """Return the sign that each output weight must have, or 0."""
    return np.sign(np.append(layout.signs @ atoms.w1, layout.signs[atoms.slope_mask]))


def outputs_of(atoms: Network, x: Array) -> Array:
    """`x` has shape (columns, rows), and the result (units and then lines, rows)."""
    outputs = np.empty((len(atoms.output_weights), x.shape[1]), np.float32)
    write_outputs(atoms, x, np.ones(x.shape[1], np.float32), outputs)
    return outputs


def merged(networks: Sequence[Network]) -> Network:
    """Return the distinct units and lines of them all."""
    ones = [n.with_output_weights(np.ones(len(n.output_weights)), 0.0) for n in networks]
    return Network.summed(ones, [1.0] * len(ones))


def of_keys(dictionary: Dictionary, keys: Iterable[Key], n_columns: int) -> Network:
    blocks, lines = [Network.constant(n_columns, 0.0)], np.zeros(n_columns, bool)
    for key in keys:
        units = dictionary.units(key)
        if key.level:
            blocks.append(units.widened(n_columns))
        else:
            lines[units.columns] = True
    return replace(reduce(Network.joined, blocks), slope_mask=lines)


def steps_of(dictionary: Dictionary, feature: int, n_columns: int) -> Network:
    keys = (k for k in dictionary.main_keys(feature) if k.column != SEVERAL)
    return of_keys(dictionary, (key for key in keys if key.level <= STEP_LEVELS), n_columns)


def aligned(units: Network, layout: Layout) -> Network:
    """Turn the weights of constrained columns to agree with each unit's strongest."""
    slopes = layout.signs[:, None] * units.w1
    if not slopes.size:
        return units
    strongest = np.sign(slopes[np.abs(slopes).argmax(axis=0), np.arange(units.n_units)])
    return replace(units, w1=np.where(slopes * strongest < 0, -units.w1, units.w1))


def drawn_for(
    terms: Sequence[FeatureSet], like: Network, x: Array, layout: Layout, rng: np.random.Generator
) -> Network:
    """Return units on these interactions: variations of `like`, and new ones."""

    def centres(count: int) -> Array:
        return x[:, rng.integers(x.shape[1], size=count)].T.astype(float)

    chosen = [terms[place] for place in rng.integers(len(terms), size=DRAWN // 2)]
    fresh = draw_units(layout, chosen, centres(len(chosen)), rng, steepest=STEEPEST)
    # A varied unit would lose its weights by level, and read the code as a number.
    like = like.take_units(np.flatnonzero(~like.mask[layout.is_level].any(axis=0)))
    parents = rng.integers(max(like.n_units, 1), size=DRAWN // 2 * bool(like.n_units))
    varied = vary_units(like.take_units(parents), centres(len(parents)), rng)
    return aligned(fresh.joined(varied), layout)


def mirrored(units: Network, layout: Layout) -> Network:
    """Turn the constrained columns round. A unit less its mirror image is monotone too, and
    changes the slope along them in one region without moving that region's level."""
    return replace(units, w1=np.where(layout.signs[:, None] != 0, -units.w1, units.w1))
