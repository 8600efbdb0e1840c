"""Draws a given function of one feature with tanh units, so that an edited model is a network too.

Units lie evenly along the feature, and ever sharper ones close in on each corner of the function.
Forward selection keeps the few that match it to about a thousandth of its size.
"""

from dataclasses import replace

import numpy as np
from scipy import optimize

from prada_fast.data.features.cycles import RADIUS
from prada_fast.data.features.layout import Layout
from prada_fast.network import Array, Network
from prada_fast.terms.term import CurvePart
from prada_fast.training.auto.basis.compression import fewest
from prada_fast.training.shapes.atoms import merged, outputs_of, weight_signs

EVEN_UNITS = 6, 24, 96  # across the range, from wide to narrow
CORNER_WIDTHS = 4.0 ** -np.arange(3, 8)  # of the range: float32 can place no sharper unit
CORNER_PLACES = np.array([-1.0, 0.0, 1.0])  # of its units, in their widths
MOST_CORNER_UNITS = 600  # with many corners, the sharpest are left out
MOST_BUMP_SLOPE = 1500.0  # likewise, on a circle
TOLERANCE = 2e-5  # of the function's size, in root mean square
RIDGE = 1e-9  # for each point: keeps the weights small enough for float32


def near_corners(corners: Array, span: Array | float) -> Array:
    """Return the places at which a match must be checked, besides even ones."""
    steps = np.outer(CORNER_WIDTHS, np.linspace(-3, 3, 13)).ravel()
    return np.unique(corners[:, None] + np.reshape(span, (-1, 1)) * steps)


def units_along(layout: Layout, column: int, ends: tuple[float, float], corners: Array) -> Network:
    """`ends` and `corners` are values of that encoded column."""
    low, span = ends[0], ends[1] - ends[0]
    centres = [low + span * (np.arange(-1, count + 1) + 0.5) / count for count in EVEN_UNITS]
    widths = [np.full(count + 2, span / count) for count in EVEN_UNITS]
    count = max(MOST_CORNER_UNITS // max(len(corners) * len(CORNER_PLACES), 1), 1)
    for width in span * CORNER_WIDTHS[:count]:
        centres.append((corners[:, None] + width * CORNER_PLACES).ravel())
        widths.append(np.full(len(centres[-1]), width))
    w1 = np.zeros((layout.n_columns, sum(map(len, widths))))
    w1[column] = 1 / np.concatenate(widths)
    return Network.of(w1, -w1[column] * np.concatenate(centres), np.ones(w1.shape[1]), 0.0)


def units_around(layout: Layout, column: int) -> Network:
    """On a circle each unit is high along an arc."""
    counts = *EVEN_UNITS, 192
    angles = np.concatenate([np.arange(count) * 2 * np.pi / count for count in counts])
    reaches = np.repeat([np.pi / count for count in counts], counts) * 1.2
    slopes = np.minimum(1 / (reaches * np.sin(reaches)), MOST_BUMP_SLOPE)
    w1 = np.zeros((layout.n_columns, len(angles)))
    w1[column : column + 2] = slopes / RADIUS * np.array([np.cos(angles), np.sin(angles)])
    return Network.of(w1, -slopes * np.cos(reaches), np.ones(len(angles)), 0.0)


def imitation(
    layout: Layout, atoms: Network, x: Array, wanted: Array, weight: Array, keep_signs: bool = False
) -> list[Network]:
    """Return a network for each line of `wanted`, which has its values at the encoded rows `x`.
    With `keep_signs`, every unit obeys the layout's monotone constraints."""
    outputs, shares = outputs_of(atoms, np.ascontiguousarray(x.T)).astype(float), weight / len(x)
    means, levels = (values @ shares / shares.sum() for values in (outputs, wanted))
    columns = (outputs - means[:, None]) * np.sqrt(shares)
    targets = (wanted - levels[:, None]) * np.sqrt(shares)
    gram = columns @ columns.T + RIDGE * np.eye(len(columns))
    moments, weights = targets @ columns.T, np.zeros((len(wanted), len(columns)))
    if keep_signs and (signs := weight_signs(atoms, layout)).any():
        # A free atom is offered with both signs.
        turned = np.hstack([np.diag(np.where(signs, signs, 1)), -np.eye(len(signs))[:, signs == 0]])
        weights[0] = turned @ optimize.nnls(columns.T @ turned, targets[0], maxiter=50_000)[0]
    else:
        is_line = np.arange(len(gram)) >= atoms.n_units
        least = (TOLERANCE * np.ptp(wanted)) ** 2
        every = np.linalg.solve(gram, moments.T).T
        kept = np.any([fewest(gram, own, is_line, least) for own in every], axis=0)
        weights[:, kept] = np.linalg.solve(gram[np.ix_(kept, kept)], moments[:, kept].T).T
    pairs = zip(weights, levels, strict=True)
    return [atoms.with_output_weights(own, level - own @ means) for own, level in pairs]


def as_network(layout: Layout, part: CurvePart) -> Network:
    """It is level beyond its knots, as far as a clamped input can go."""
    knots, column = part.knots, part.column
    span, lines = float(np.ptp(knots)) or 1.0, np.arange(layout.n_columns) == column
    atoms = replace(Network.constant(layout.n_columns, 0.0), slope_mask=lines)
    if layout.is_flag[column]:  # an unseen level has the flag's mean, which lies on the line too
        points = knots
    else:
        ends = knots[0] - span / 8, knots[-1] + span / 8
        points = np.union1d(np.linspace(*ends, 1000), near_corners(knots, span))
        atoms = merged([units_along(layout, column, ends, knots)])
    x = np.zeros((len(points), layout.n_columns), np.float32)
    x[:, column] = points
    heights = np.interp(x[:, column], knots, part.heights)[None]
    return imitation(layout, atoms, x, heights, np.ones(len(x)))[0]
