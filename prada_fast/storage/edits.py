"""A model's edits, between memory and the file's schema."""

from prada_fast.interpret.additive import AdditiveModel
from prada_fast.interpret.editing.record import Edit
from prada_fast.interpret.grids import curve_points
from prada_fast.storage import schema
from prada_fast.storage.encoder_schema import require
from prada_fast.storage.networks import as_bytes, from_bytes


def edit_to_schema(edit: Edit) -> schema.Edit:
    curves = None if edit.curves is None else as_bytes(edit.curves)
    return schema.Edit(list(edit.features), edit.kind, edit.detail, edit.note, curves)


def edit_from_schema(saved: schema.Edit, model: AdditiveModel) -> Edit:
    require(max(saved.features) < len(model.encoder.features), "an edit has no feature")
    curves, outputs = None, model.loss.n_outputs
    if saved.curves is not None:
        points = len(curve_points(model, saved.features[0]))
        curves = from_bytes(saved.curves, 2 * outputs * points).reshape(2, outputs, points)
    return Edit(tuple(saved.features), saved.kind, saved.detail, saved.note, curves)
