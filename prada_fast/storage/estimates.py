"""What contrasts and forecasts' baselines need, between memory and the file's schema."""

import numpy as np

from prada_fast.data.features.encoder import Encoder
from prada_fast.data.features.layout import Layout
from prada_fast.data.last_year import LastYear
from prada_fast.interpret.backgrounds import Backgrounds, Histogram
from prada_fast.network import Array
from prada_fast.storage import schema
from prada_fast.storage.encoder_schema import require
from prada_fast.storage.networks import as_bytes, from_bytes


def backgrounds_to_schema(backgrounds: Backgrounds) -> schema.Backgrounds:
    histograms = [
        schema.Histogram(list(features), cells.astype("<u4").tobytes(), as_bytes(shares))
        for features, (cells, shares) in backgrounds.histograms.items()
    ]
    bins = [(feature, as_bytes(own)) for feature, own in backgrounds.bins.items()]
    return schema.Backgrounds(bins, histograms)


def backgrounds_from_schema(saved: schema.Backgrounds, layout: Layout) -> Backgrounds:
    found = Backgrounds()
    for feature, data in saved.bins:
        width = np.sum(layout.feature_of == feature)
        found.bins[feature] = from_bytes(data, len(data) // 4).reshape(-1, width)
    for own in saved.histograms:
        cells = np.frombuffer(own.cells, "<u4").reshape(-1, len(own.features))
        counts = [len(found.bins[feature]) for feature in own.features]
        shares = from_bytes(own.shares, len(cells))
        require((cells < counts).all() and shares.sum() > 0, "a histogram does not suit its bins")
        found.histograms[tuple(own.features)] = Histogram(cells, shares)
    return found


def covariances_from_schema(file: schema.Model, layout: Layout, outputs: int) -> dict[int, Array]:
    found = {feature: np.array(own, float) for feature, own in file.line_covariances}
    for feature, own in found.items():
        width = np.sum(layout.feature_of == feature)
        require(own.shape == (outputs, width, width), "a covariance does not suit its feature")
    return found


def last_year_to_schema(year: LastYear | None) -> schema.LastYear | None:
    if year is None:
        return None
    arrays = {"recent": year.recent.tolist(), "departures": year.departures.astype("<f2").tobytes()}
    return schema.LastYear(**(vars(year) | arrays))


def last_year_from_schema(saved: schema.LastYear | None, encoder: Encoder) -> LastYear | None:
    if saved is None:
        return None
    departures = np.frombuffer(saved.departures, "<f2").reshape(-1, saved.n_steps)
    places = saved.time, saved.last, saved.n_steps, saved.keys, saved.sites
    year = LastYear(*places, np.array(saved.recent), saved.unit, departures)
    require({year.time, *year.keys} <= set(encoder.columns), "the baseline reads an unknown column")
    require(encoder.leaders[year.time].value_kind == "date", "the baseline's time is no date")
    require(len(year.sites) == len(year.keys), "the baseline's sites do not suit its keys")
    counts = {len(departures), len(year.recent) - 1, year.n_sites, *map(len, year.sites)}
    require(len(counts) == 1, "the baseline's sites do not suit its values")
    return year
