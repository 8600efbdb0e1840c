"""A report's list of edits, with each curve before and after."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from prada_fast.interpret.editing.record import Edit
from prada_fast.interpret.grids import curve_points
from prada_fast.report import html
from prada_fast.report.curves import Curve, effect_picture
from prada_fast.report.names import Names

_NOTE = (
    "These changes were made by hand after the fit, in this order. An edited term has no band, "
    "since the data did not choose it."
)


def edit_blocks(names: Names) -> Iterator[str]:
    if edits := names.model.edits:
        yield html.note(_NOTE)
        yield html.bullets(_sentence(names, edit) for edit in edits)
        yield html.grid(_figure(names, edit) for edit in edits if edit.curves is not None)


def _sentence(names: Names, edit: Edit) -> str:
    return edit.sentence(names.term([names.model.encoder.names[f] for f in edit.features]))


def _figure(names: Names, edit: Edit) -> str:
    """Of many classes, it shows the one that changed most."""
    assert edit.curves is not None
    whole, (place,) = names.model, edit.features
    output = int(np.abs(np.subtract(*edit.curves)).max(axis=1).argmax())
    model, feature = whole.by_output[output], whole.encoder.features[place]
    values = feature.values_at(curve_points(model, place)).rename(feature.name)
    effects = edit.curves[:, output] * whole.encoder.target.scale.spread
    curves = [
        Curve.of(model, pd.concat([values, pd.Series(effect)], axis=1), name)
        for effect, name in zip(effects, ("before", "after"), strict=True)
    ]
    picture = effect_picture(curves, names.of(model))
    caption = _sentence(names, edit)
    return html.figure(lambda ax: picture.draw(ax, picture.scale), caption, height=picture.height)
