"""The target's coding, with its loss and classes, to and from the file's schema."""

from typing import Any, cast

import numpy as np

from prada_fast.data.features.classes import Classes
from prada_fast.data.features.scale import Scale
from prada_fast.data.features.target_coding import TargetCoding
from prada_fast.losses import Logistic, Loss, Quantile, Softmax, SquaredError, Tweedie
from prada_fast.storage import encoder_schema
from prada_fast.storage.encoder_schema import require


def target_to_schema(target: TargetCoding) -> encoder_schema.Target:
    classes, (loss, shape, _) = None, target.loss.kernel
    if target.classes:
        dtype = target.classes.values.dtype
        name = "str" if dtype.kind == "U" else dtype.name if dtype.kind in "biufM" else "object"
        classes = encoder_schema.Classes(target.classes.plain_values, name)
    scale = target.scale
    return encoder_schema.Target(
        scale.center, scale.spread, target.name, cast(Any, loss), shape, classes, target.floor
    )


def target_from_schema(entry: encoder_schema.Target, mean_offset: float) -> TargetCoding:
    loss: Loss = SquaredError()
    classes = None
    if entry.classes:
        classes = Classes(np.array(entry.classes.values, entry.classes.dtype))
        require(len(set(classes.labels)) == len(classes), "the classes are not distinct")
        loss = Softmax(len(classes)) if len(classes) > 2 else Logistic()
    elif entry.loss != "squared_error":
        loss = Tweedie(entry.shape) if entry.loss == "tweedie" else Quantile(entry.shape)
    scale = Scale(entry.center, entry.spread)
    return TargetCoding(entry.name, loss, scale, classes, mean_offset, floor=entry.floor)
