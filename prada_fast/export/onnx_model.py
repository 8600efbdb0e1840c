"""The model as an ONNX file."""

import os
from typing import Any

import numpy as np
from onnx import TensorProto, helper

from prada_fast.errors import InputError
from prada_fast.export.onnx_graph import Graph
from prada_fast.export.recipe import Recipe
from prada_fast.files import replacing_bytes
from prada_fast.interpret.additive import AdditiveModel
from prada_fast.version import __version__

OPSETS, IR_VERSION = {"": 20, "ai.onnx.ml": 4}, 9  # onnxruntime 1.18 reads these
_CLASS_TYPES: dict[type, Any] = {bool: bool, int: np.int64, float: float}


def write_onnx(model: AdditiveModel, path: str | os.PathLike[str]) -> None:
    encoder = model.encoder
    features = [f for f in encoder.leaders.values() if f not in encoder.only_for_fitting]
    if "" in (names := [feature.column for feature in features]):
        raise InputError("ONNX needs a name for each input, but a column's name is empty")
    recipe = Recipe(model, graph := Graph(encoder, names))
    results: dict[str, tuple[str, Any, list[Any]]] = {}
    if classes := encoder.target.classes:
        by_class, labels = recipe.class_scores(), classes.plain_values
        scores = graph.stacked(graph.unless_refused(by_class))
        kinds = set(map(type, labels))
        dtype = _CLASS_TYPES.get(kinds.pop(), object) if len(kinds) == 1 else object
        values = graph.tensor([*map(str, labels)] if dtype is object else labels, dtype)
        likeliest = graph.op("Gather", values, graph.op("ArgMax", scores, axis=1, keepdims=0))
        results["prediction"] = likeliest, dtype, ["rows"]
        results["probabilities"] = graph.op("Softmax", scores, axis=1), float, ["rows", len(labels)]
    else:
        results["prediction"] = graph.unless_refused([recipe.mean()])[0], float, ["rows"]
    outputs = []
    for name, (values, dtype, shape) in results.items():
        while name in names:
            name += "_"
        graph.nodes.append(helper.make_node("Identity", [values], [name]))
        kind = helper.np_dtype_to_tensor_dtype(np.dtype(dtype))
        outputs.append(helper.make_tensor_value_info(name, kind, shape))
    types = (
        TensorProto.DOUBLE if f.value_kind == "number" else TensorProto.STRING for f in features
    )
    inputs = [
        helper.make_tensor_value_info(name, kind, ["rows"])
        for name, kind in zip(names, types, strict=True)
    ]
    nodes = graph.needed([output.name for output in outputs])
    read = {name for node in nodes for name in node.input}
    initializers = [tensor for tensor in graph.initializers if tensor.name in read]
    made = helper.make_model(
        helper.make_graph(nodes, "prada_fast", inputs, outputs, initializers),
        opset_imports=[helper.make_opsetid(*pair) for pair in OPSETS.items()],
        ir_version=IR_VERSION,
        producer_name="prada_fast",
        producer_version=__version__,
    )
    with replacing_bytes(path) as file:
        file.write(made.SerializeToString())
