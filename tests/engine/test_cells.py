"""Sums by cell on every back end, and what their parts agree on, against NumPy in float64."""

from itertools import combinations

import numpy as np
import pytest

from prada_fast import _native
from prada_fast.engine import Engine
from prada_fast.engine.cells import Axis, CellSums, agreement, place_on_circle
from tests.support.cases import FOLD, assert_close, make_coded_rows
from tests.support.reference import levels_of


def ints(values):
    return np.array(values, np.int32)


# Slots are a power of two wide, so float32 and float64 find the same one.
NUMBER = Axis(0, ints(np.arange(17) // 3), 6, low=-2, scale=4)
FLAGGED = Axis(1, ints([0, 0, 1, 2, 3]), 4, low=-1, scale=2, missing=2)
ANGLE = Axis(2, ints(np.arange(9)), 8 + 1, low=-1, scale=2, sine=3)
CATEGORY = Axis(7, ints([*range(53), 0]), 53)
GRIDS = [[], [NUMBER], [ANGLE], [CATEGORY, FLAGGED], [FLAGGED, ANGLE, NUMBER], [FLAGGED] * 6]


def expected_bins(axis, x):
    values = x[:, axis.column].astype(float)
    if axis.sine >= 0:  # with eight slots, their edges are those of an even cut of the circle
        angles = np.arctan2(x[:, axis.sine].astype(float), values)
        values = (angles / (np.pi / 2) + 1) % 4 - 1
    slots = levels_of((values - axis.low) * axis.scale, len(axis.bin_of) - 1)
    return axis.bin_of[np.where(axis.missing >= 0 and x[:, axis.missing] > 0, -1, slots)]


@pytest.mark.parametrize(
    ("count", "parts", "order"), [(0, 2, "F"), (1, 1, "F"), (257, 8, "C"), (1031, 3, "F")]
)
def test_sums_have_the_bits_of_adding_the_rows_in_order(engine, count, parts, order):
    x = make_coded_rows(0, count).copy(order)
    *values, weight = np.random.default_rng(0).lognormal(0, 9, (4, count)).astype("f")
    values, value_of = np.array(values) * np.sign(x[:, 0]), [0, 2, 1, 1, 0, 2]
    sums, rows = CellSums(GRIDS, parts, FOLD, value_of), engine.load(x, weight=weight)
    for _ in range(2):
        engine.add_to_cells(sums, rows, values, weight)
    for k, grid in enumerate(GRIDS):
        expected = np.zeros_like(sums[k])
        places = *(expected_bins(axis, x) for axis in grid), x[:, FOLD].astype(int) % parts
        for _ in range(2):
            np.add.at(expected, places, np.column_stack([values[value_of[k]], weight]))
        assert np.array_equal(sums[k], expected)


def test_bins_of_finds_the_kernels_bins(engine):
    edges = np.float32(-1.1 + np.arange(24) / 7.3)
    near = [edges, np.nextafter(edges, np.float32(9)), np.nextafter(edges, np.float32(-9))]
    numbers = np.concatenate([*near, [np.nan, np.inf, -np.inf, 0, -0.0]], dtype="f")
    count, rng = len(numbers), np.random.default_rng(0)
    around = rng.choice([-1, -0.3, -0.0, 0, 0.6, 1], (2, count))
    x = np.array([numbers, *around, np.arange(count)], "f").T
    row, bins = Axis(3, ints([*range(count), 0]), count), ints(np.arange(21))
    axes = [
        Axis(0, bins, 21, -1.1, 7.3),
        Axis(0, bins, 21, -1.1, 7.3, missing=1),
        Axis(1, bins, 21, -1, 5, sine=2),
    ]
    sums = CellSums([[row, axis] for axis in axes])
    engine.add_to_cells(sums, engine.load(x), np.ones(count), np.ones(count))
    for k, axis in enumerate(axes):
        assert np.array_equal(sums[k][:, :, 0, 1], np.eye(21)[axis.bins_of(x)])


def test_a_place_on_the_circle_rises_with_the_angle():
    angles = np.linspace(-np.pi / 2, 3 * np.pi / 2, 1001)[1:-1]
    places = place_on_circle(np.cos(angles), np.sin(angles))
    assert (np.diff(places) > 0).all()
    assert_close(places, angles / (np.pi / 2), 0.02)


def test_many_rows_and_axes_give_the_same_bits_at_any_thread_count():
    # So many axes cut the rows into several runs.
    x, axes = make_coded_rows(0, 30_011), [Axis(0, NUMBER.bin_of, 6, -k / 32, 4) for k in range(80)]
    expected = [np.bincount(axis.bins_of(x), x[:, 1], 6) for axis in axes]
    for threads in (1, 2, 3, 8):
        engine, sums = Engine(_native.cpu_backend("portable", threads)), CellSums(list(zip(axes)))
        engine.add_to_cells(sums, engine.load(x), x[:, 1], x[:, 2])
        assert np.array_equal(sums.cells[::2], np.ravel(expected))


def test_threads_share_the_grids(engine):
    x, sums = make_coded_rows(0, 2053), CellSums([[NUMBER]] * 64)
    engine.add_to_cells(sums, engine.load(x), x[:, 1], x[:, 2])
    assert np.array_equal(sums.cells[::2], np.tile(np.bincount(NUMBER.bins_of(x), x[:, 1]), 64))


def expected_agreement(cells):
    """`cells` has shape (cells, parts, 2)."""
    present = np.sum(cells[..., 1] > 0, axis=1)
    sums, weights = np.moveaxis(cells[present > 1], -1, 0)
    total, freedom = weights.sum(axis=1), present[present > 1] - 1
    pairs = sorted(combinations(range(cells.shape[1]), 2), key=lambda pair: pair[::-1])
    by_pair = [np.sum(2 * sums[:, a] * sums[:, b] / total) for a, b in pairs]
    means = np.divide(sums, weights, out=np.zeros_like(sums), where=weights > 0)
    noise = np.sum(weights * (means - (sums.sum(axis=1) / total)[:, None]) ** 2, axis=1) / freedom
    crossed = sum(4 * weights[:, a] * weights[:, b] for a, b in pairs) / total**2
    variance = crossed * noise**2 * freedom / (freedom + 2)
    return [*by_pair, variance.sum(), noise.sum(), len(noise), np.sum(present > 0)]


@pytest.mark.parametrize(
    ("sizes", "shifts", "parts"),
    [((), (), 2), ((7,), (0,), 8), ((5, 11), (1, 2), 4), ((3, 6, 5), (0, 31, 1), 3)],
)
def test_agreement_has_a_line_for_each_subset_of_the_axes(sizes, shifts, parts):
    rng, shape = np.random.default_rng(0), (*sizes, parts)
    weights = rng.exponential(size=shape) * (rng.random(shape) < 0.5 if sizes else 1)
    cells = np.stack([rng.normal(size=shape) * weights, weights], axis=-1)
    found = np.column_stack(agreement(cells, shifts))
    assert len(found) == 2 ** len(sizes)
    for axis, shift in enumerate(shifts):
        cells = np.add.reduceat(cells, np.arange(0, sizes[axis], 1 << shift), axis)
    for subset, line in enumerate(found):
        margin = cells.sum(tuple(a for a in range(len(sizes)) if not subset >> a & 1))
        assert_close(line, expected_agreement(margin.reshape(-1, parts, 2)), 1e-12)


def repeated_agreements(signal, shared, parts=4, rows=5):
    """A part has `rows` rows in each cell. They have noise of their own, and all share a draw."""
    rng, shape, found = np.random.default_rng(0), (len(signal), parts), []
    for _ in range(2000):
        sums = rows * (signal[:, None] + rng.normal(0, shared, parts))
        sums += rng.normal(0, np.sqrt(rows), shape)
        found.append(agreement(np.stack([sums, np.full(shape, float(rows))], axis=-1), [0]))
    return np.array([(own.by_pair[1].sum(), own.variance[1]) for own in found]).T


@pytest.mark.parametrize("size", [0, 0.5])
def test_agreement_is_unbiased_under_noise_that_a_part_shares(size):
    signal = size * np.sin(np.arange(30))
    totals, _ = repeated_agreements(signal, shared=1.0)
    error = totals.std() / np.sqrt(len(totals))
    assert abs(totals.mean() - (1 - 1 / 4) * 4 * 5 * np.sum(signal**2)) < 3 * error
    assert error < 5  # a plain sum of squares would be too large by 180


def test_the_variance_of_agreement_is_right_for_independent_noise():
    totals, variances = repeated_agreements(np.zeros(30), shared=0.0)
    assert variances.mean() == pytest.approx(totals.var(), rel=0.1)
