"""Gives the networks of a softmax one set of units.

Adding a function to every class's score changes no probability. Taking off the classes' mean
leaves each class with every unit, and terms that add up to zero over the classes.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from prada_fast.data.features.layout import Layout
from prada_fast.network import Array, Network, summed_details
from prada_fast.training.problem import MainPart, Submodel

TINY = 1e-30  # stands for a weight of zero, which would not count as part of the structure


def with_shared_units(sizes: Sequence[Submodel], layout: Layout) -> list[Submodel]:
    """There is a submodel for each class."""
    if len(sizes) == 1:
        return list(sizes)
    networks = centred_over_classes([size.network for size in sizes])
    if sizes[0].main_parts is None:
        return [size._replace(network=n) for size, n in zip(sizes, networks, strict=True)]
    nothing = Network.constant(layout.n_columns, 0.0)
    parts = [
        {(term, layout.components(part)[0]): part for term, part in size.main_parts or ()}
        for size in sizes
    ]
    shared = {
        key: centred_over_classes([own.get(key, nothing) for own in parts])
        for key in sorted({key for own in parts for key in own})
    }
    means = [dict(size.means or ()) for size in sizes]
    terms = sorted({term for own in means for term in own})
    by_class = np.array([[own.get(term, 0.0) for term in terms] for own in means])
    by_class -= by_class.mean(axis=0)
    return [
        size._replace(
            factors=None,
            means=size.means and list(zip(terms, by_class[output].tolist(), strict=True)),
            network=networks[output],
            main_parts=[MainPart(term, own[output]) for (term, _), own in shared.items()],
        )
        for output, size in enumerate(sizes)
    ]


def centred_over_classes(networks: list[Network]) -> list[Network]:
    every = reduce(Network.joined, networks)
    names = list(zip(((w == 0).tobytes() for w in every.w1.T), every.unit_names(), strict=True))
    firsts = dict(sorted({name: unit for unit, name in enumerate(names)}.items()))
    place = {name: place for place, name in enumerate(firsts)}
    owners = np.repeat(np.arange(len(networks)), [network.n_units for network in networks])
    w2 = np.zeros((len(networks), len(firsts)))
    np.add.at(w2, (owners, np.array([place[name] for name in names], int)), every.w2)
    units = every.take_units(np.array(list(firsts.values()), int))
    units = replace(units, slope_mask=np.any([network.slope_mask for network in networks], axis=0))
    slopes = np.array([network.slopes[units.slope_mask] for network in networks])
    weights: Array = np.column_stack([w2, slopes, [network.b2 for network in networks]])
    weights -= weights.mean(axis=0)
    weights[np.abs(weights) < TINY] = TINY
    mean = summed_details(networks, [-1 / len(networks)] * len(networks))
    details = (
        summed_details([network, replace(units, details=mean)], [1, 1]) for network in networks
    )
    return [
        replace(units.with_output_weights(own[:-1], own[-1]), details=own_details)
        for own, own_details in zip(weights, details, strict=True)
    ]
