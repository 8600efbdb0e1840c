"""Groups units by the features that they read."""

from collections.abc import Iterable
from dataclasses import dataclass

from prada_fast.data.features.encoder import Encoder
from prada_fast.interpret.purification import Terms
from prada_fast.network import Network


def term_name(features: Iterable[str]) -> str:
    return f"f({', '.join(features)})"


@dataclass(frozen=True)
class Component:
    """The units and linear terms that read one set of features.

    Attributes
    ----------
    features : tuple of str
    n_units : int
    importance : float
        Its purified term's share of the summed variance of all terms, on the training rows.
    slope : float or None
        For a straight line, the change in the target for one unit of the feature (for a date,
        one day). If the feature is in an interaction too, that adds to its effect.
    """

    features: tuple[str, ...]
    n_units: int
    importance: float
    slope: float | None = None

    @property
    def is_linear(self) -> bool:
        return self.slope is not None

    @property
    def name(self) -> str:
        return term_name(self.features)


def describe_terms(terms: Terms, encoder: Encoder) -> list[Component]:
    """Return one entry for each of `terms.feature_sets`: the components, then the rest."""
    unit_features = encoder.layout.unit_features(terms.network)
    shares = (terms.variances / (terms.variances.sum() or 1.0)).tolist()
    found = []
    for features, share in zip(terms.feature_sets(encoder.layout), shares, strict=True):
        n_units = unit_features.count(features)
        names = tuple(encoder.names[feature] for feature in features)
        is_line = not n_units and len(features) == 1
        slope = _slope(terms.network, encoder, features[0]) if is_line else None
        found.append(Component(names, n_units, share, slope))
    return found


def by_importance(terms: Iterable[Component]) -> list[Component]:
    return sorted(terms, key=lambda term: -term.importance)


def _slope(network: Network, encoder: Encoder, position: int) -> float | None:
    number = encoder.features[position].number
    if number is None or number.low == number.high:
        return None
    slope = float(network.slopes[encoder.layout.feature_of == position][0])
    return slope * encoder.target_scale.spread / number.scale.spread if slope else None
