"""What the user demands of a model's shape, checked against the table's columns."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence, Sized
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from prada_fast.data.features.base import Feature, places_by_column
from prada_fast.data.features.layout import Required
from prada_fast.data.table import find_name, quoted
from prada_fast.errors import InputError

ColumnKey = str | int  # a name or a position
Monotonic = Mapping[Any, int] | Sequence[int] | None
Cyclic = Mapping[Any, tuple[float, float]] | None
Interactions = Iterable[Collection[ColumnKey]] | str | None

ORDERS = {"no_interactions": 1, "pairwise": 2}  # scikit-learn's words for interaction_cst


@dataclass(frozen=True)
class Constraints:
    """Features are given by their places."""

    increasing: list[int] = field(default_factory=list)
    decreasing: list[int] = field(default_factory=list)
    groups: list[list[int]] | None = None  # a term's features all lie in one
    required: list[Required] = field(default_factory=list)

    def sign(self, feature: int) -> int:
        return (feature in self.increasing) - (feature in self.decreasing)


def column_name(setting: str, key: object, names: Sequence[str], parts: Sequence[str] = ()) -> str:
    """The `parts` of dates have names too, but no positions."""
    if isinstance(key, str):
        try:
            return find_name(key, [*names, *parts])
        except ValueError as error:
            raise InputError(f"{setting}: {error}") from None
    if isinstance(key, int | np.integer) and not isinstance(key, bool) and 0 <= key < len(names):
        return names[int(key)]
    given = f"{len(key):,} values" if isinstance(key, Sized) else repr(key)
    raise InputError(
        f"{setting} must hold a column's name or position (0 to {len(names) - 1}), not {given}"
    )


def _by_name(
    setting: str, given: Mapping[Any, Any], names: Sequence[str], parts: Sequence[str] = ()
) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in given.items():
        if (name := column_name(setting, key, names, parts)) in found:
            raise InputError(f"{setting} names {name!r} twice")
        found[name] = value
    return found


def _parts(features: Sequence[Feature]) -> list[str]:
    return [feature.name for feature in features if feature.name != feature.column]


def signs_by_name(given: Monotonic, features: Sequence[Feature]) -> dict[str, int]:
    """Leave out the columns and parts that are free."""
    names = list(places_by_column(features))
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        if np.shape(given) != (len(names),):
            raise InputError(
                f"monotonic_cst must be a dict, or have one entry for each of the {len(names)} "
                f"columns, but its shape is {np.shape(given)}"
            )
        given = dict(enumerate(given))
    signs = _by_name("monotonic_cst", given, names, _parts(features))
    for name, sign in signs.items():
        if not isinstance(sign, Real) or sign not in (-1, 0, 1):
            raise InputError(f"monotonic_cst must be -1, 0 or +1, but is {sign!r} for {name!r}")
    for feature in features:
        if feature.name != feature.column and signs.get(feature.name) and signs.get(feature.column):
            raise InputError(f"monotonic_cst names both {feature.column!r} and {feature.name!r}")
    return {name: int(sign) for name, sign in signs.items() if sign}


def cycles_by_name(given: Cyclic, names: Sequence[str]) -> dict[str, tuple[float, float]]:
    cycles = _by_name("cyclic", given or {}, names)
    for name, ends in cycles.items():
        is_pair = np.shape(ends) == (2,) and all(isinstance(end, Real) for end in ends)
        if not (is_pair and 0 < ends[1] - ends[0] < math.inf):
            raise InputError(
                f"cyclic needs two finite numbers (start, end), with the start below the end, "
                f"but has {ends!r} for {name!r}"
            )
    return {name: (float(start), float(end)) for name, (start, end) in cycles.items()}


def interaction_groups(given: Interactions, features: Sequence[Feature]) -> list[list[int]] | None:
    """As in scikit-learn, features that no group lists make one more."""
    if given is None or isinstance(given, str):
        return None
    groups, columns = [], list(places_by_column(features))
    unread = [feature.name for feature in features if feature.parameter]
    for group in given:
        if isinstance(group, str) or not isinstance(group, Iterable):
            raise InputError(
                f"interaction_cst must be a list of groups, such as [['a', 'b'], ['c']], but has "
                f"{group!r} in place of a group"
            )
        own = [column_name("interaction_cst", key, columns, _parts(features)) for key in group]
        if wrong := [name for name in own if name in unread]:
            raise InputError(f"interaction_cst has {quoted(wrong)}, which no term reads")
        groups.append([i for i, f in enumerate(features) if f.name in own or f.column in own])
    listed = {place for group in groups for place in group}
    rest = [place for place, f in enumerate(features) if place not in listed and not f.parameter]
    return [group for group in (*groups, rest) if group]
