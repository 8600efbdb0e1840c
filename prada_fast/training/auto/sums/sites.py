"""Gives a site's fixed traits, such as its coordinates, what they explain of the sites' effects.

Only the sites are evidence about that. So the same search runs again, with one row for each.
"""

from dataclasses import replace

import numpy as np

from prada_fast.engine.store import PARTS, Columns, Store
from prada_fast.losses import SquaredError
from prada_fast.training import choices
from prada_fast.training.auto.sums.backfitting import Backfitting, Tables
from prada_fast.training.auto.sums.finding import Finder, Wanted
from prada_fast.training.auto.sums.grids import Grids


def split_off_traits(
    fit: Backfitting, tables: Tables, site: int, traits: list[int], rows: Columns, wanted: Wanted
) -> None:
    """Move that part of the site's main effect to terms of the traits. `rows` are a sample."""
    if (main := tables.terms.get((site,))) is None:
        return
    levels, firsts = np.unique(rows.codes[site], return_index=True)
    found = fit.smoothed(main, fit.sums(main.grid))
    weight = found.weight[levels].astype(float)
    means = found.pull[levels] / (weight + 1e-30) - found.mean
    spread = float(np.sqrt(np.average(main.table[levels] ** 2, weights=weight + 1e-30))) + 1e-12
    reliability = weight / (weight + fit.dispersion / spread**2)
    sites = Columns(
        part=(np.random.default_rng(0).permutation(len(levels)) % PARTS).astype(np.uint8),
        y=(means / spread).astype(np.float32),
        scores=np.zeros((1, len(levels)), np.float32),
        weight=(reliability / (reliability.mean() + 1e-30)).astype(np.float32),
        codes={trait: rows.codes[trait][firsts] for trait in traits},
    )
    finest = {trait: fit.grids.finest[trait] for trait in traits}
    most = dict.fromkeys(traits, choices.CURVE_INTERVALS)
    grids = Grids(fit.grids.layout, finest, most, maps=fit.grids.maps)
    by_site = Backfitting(Store.of(sites), grids, SquaredError(), shares_noise=False)
    of_traits = Wanted(min(wanted.order, 2), len(traits) + 1, wanted.sparsity, kept=wanted.kept)
    finder = Finder(by_site, of_traits)
    finder.run()
    for features, term in finder.outputs[0].terms.items():
        term = replace(term, table=term.table * np.float32(spread), is_fixed=True)
        tables.terms[features] = term
        fit.store.add(term.grid.steps, term.table)
        change = np.zeros_like(main.table)
        change[levels] = -term.table[sum(by[sites.codes[f]] for f, by in term.grid.steps)]
        fit.move(tables, main, change, 0.0)
