"""A number whose shape the user has fixed gets no spikes, since each would be a jump in it."""

import warnings

from prada_fast.data.features.base import Feature
from prada_fast.data.features.constraints import Constraints
from prada_fast.data.features.numbers import NumberFeature
from prada_fast.data.notices import DataWarning
from prada_fast.data.table import Table
from prada_fast.data.values import as_numbers
from prada_fast.network import Array
from prada_fast.text import listed


def with_plain_curves(
    features: list[Feature],
    constraints: Constraints,
    table: Table,
    weight: Array | None,
    standardize: bool,
    draws_in: bool,
) -> list[Feature]:
    """A code is no amount, so like a missing value it is free of the shape."""
    features = list(features)
    exact = [
        own.features[0] for own in constraints.required if own.is_exact and not own.features[1:]
    ]
    for place in sorted({*constraints.increasing, *constraints.decreasing, *exact}):
        if not ((number := features[place].number) and number.common):
            continue
        values = as_numbers(table.columns[table.names.index(name := number.name)], name)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # the first coding has given them
            feature = NumberFeature.fit(
                name, values, weight, standardize, True, draws_in, only_codes=True
            )
        features[place] = feature
        if codes := [f"{own.value:.10g}" for own in feature.codes]:
            message = (
                f"{name!r} has {listed(codes)} in many rows, far from its other values; a code "
                "gets an effect of its own, and the shape that you asked for holds for the rest"
            )
            warnings.warn(DataWarning(message, name), stacklevel=2)
    return features
