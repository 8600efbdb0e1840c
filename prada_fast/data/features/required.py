"""Checks the terms that the user requires against the table's columns."""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from prada_fast.data.features.base import Feature, places_by_column
from prada_fast.data.features.categories import MAX_FLAGS
from prada_fast.data.features.constraints import column_name
from prada_fast.data.features.layout import LINEAR, SMOOTH, Layout, Required, Role
from prada_fast.data.notices import DataWarning
from prada_fast.data.table import plain_name, quoted
from prada_fast.errors import InputError
from prada_fast.network import Array

RequiredTerms = Mapping[Any, str | int] | None
MAX_FREEDOM = 300
COMPARED_ROWS, COPY_CORRELATION = 50_000, 0.9999


def required_terms(given: RequiredTerms, features: Sequence[Feature]) -> list[Required]:
    found: dict[tuple[int, ...], str | int] = {}
    for key, shape in (given or {}).items():
        keys = _keys(key, features)
        places = tuple(sorted(_place(own, features) for own in keys))
        if not places or len(set(places)) < len(places):
            raise InputError(f"terms needs distinct features in each term, but has {key!r}")
        if places in found:
            raise InputError(f"terms names {key!r} twice")
        found[places] = _checked_shape(shape, [features[place] for place in places])
    for places in found:
        if lines := [features[p].name for p in places if places[1:] and found.get((p,)) == LINEAR]:
            raise InputError(f"terms has {lines[0]!r} as 'linear', so it can be in no other term")
    return [Required(list(places), shape) for places, shape in found.items()]


def named_alone(given: RequiredTerms, columns: Sequence[str]) -> list[str]:
    """Return the columns that are required by themselves. `required_terms` refuses a wrong key."""
    found = []
    for key in given or {}:
        with suppress(InputError):
            found.append(column_name("terms", key, columns))
    return found


def without_copies(layout: Layout, names: Sequence[str], x: Array) -> Layout:
    """Leave out each feature that only repeats a required line, in other units or by other labels.
    No fit could tell their effects apart. `x` holds encoded rows."""
    required = {feature for term in layout.required for feature in term.features}
    x, is_read = x[:COMPARED_ROWS], layout.for_lines | layout.for_units
    for line in (term.features[0] for term in layout.required if term.is_linear):
        # By ranks, since a logarithm is a copy too.
        originals = _ranks(x[:, (layout.feature_of == line) & is_read])
        likeness = np.abs(originals.T @ (x - x.mean(axis=0))) > 0.3 * x.std(axis=0)
        for feature in set(layout.feature_of[likeness.any(axis=0) & is_read].tolist()) - required:
            ranks = _ranks(x[:, (layout.feature_of == feature) & is_read])
            if np.abs(originals.T @ ranks).max(axis=0).min() * len(x) > COPY_CORRELATION:
                layout = layout.without(feature)
                message = (
                    f"{names[feature]!r} is left out, since it only repeats {names[line]!r}, "
                    "which terms requires"
                )
                warnings.warn(DataWarning(message, names[feature]), stacklevel=2)
    return layout


def _ranks(columns: Array) -> Array:
    """Return each column's, centred, with a variance of 1, and divided by the number of rows."""
    ranks = pd.DataFrame(columns).rank().to_numpy() - (len(columns) + 1) / 2
    return ranks / (ranks.std(axis=0) + 1e-300) / len(columns)


def _keys(key: object, features: Sequence[Feature]) -> list[Any]:
    """A comma parts two names, as on the command line, unless it is in a feature's own."""
    if isinstance(key, str) and plain_name(key) not in {plain_name(f.name) for f in features}:
        return key.split(",")
    return list(key) if isinstance(key, tuple | frozenset) else [key]


def _place(key: object, features: Sequence[Feature]) -> int:
    columns, names = places_by_column(features), [feature.name for feature in features]
    name = column_name("terms", key, list(columns), [n for n in names if n not in columns])
    if name not in names:
        parts = quoted(names[place] for place in columns[name])
        raise InputError(f"terms needs a part of the date {name!r}: one of {parts}")
    feature, reason = features[names.index(name)], None
    if feature.parameter:
        reason = f"is the {feature.parameter}, which no term reads"
    elif feature.knows_targets:
        reason = f"has over {MAX_FLAGS} levels; random_effect gives each of so many an offset"
    elif not feature.roles:
        reason = "has one value in every row"
    if reason:
        raise InputError(f"terms cannot require {name!r}: it {reason}")
    return names.index(name)


def _checked_shape(shape: object, features: Sequence[Feature]) -> str | int:
    names = quoted(feature.name for feature in features)
    if (
        isinstance(shape, Integral)
        and not isinstance(shape, bool)
        and 0 < int(shape) <= MAX_FREEDOM
    ):
        if not any(feature.number for feature in features):
            raise InputError(
                f"terms gives degrees of freedom to {names}, but only a number has any"
            )
        return int(shape)
    if not isinstance(shape, str) or shape not in (LINEAR, SMOOTH):
        raise InputError(
            f"terms needs 'linear', 'smooth' or degrees of freedom from 1 to {MAX_FREEDOM}, "
            f"but has {shape!r} for {names}"
        )
    if shape == LINEAR and len(features) > 1:
        raise InputError(
            f"terms cannot have {names} as one 'linear' term; add their product as a column, or "
            "ask for 'smooth'"
        )
    if shape == LINEAR and Role.COSINE in features[0].roles:
        raise InputError(f"terms cannot have {names} as 'linear', since it is cyclic")
    return shape
