"""Modules as ONNX graphs, which run without torch."""

import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

OPSET, MOST_FOLDED = 18, 1 << 22


@contextmanager
def quietly() -> Iterator[None]:
    """The exporter reports on its own workings, which a user can do nothing about."""
    level = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(level)


def fold_constants(model: Any) -> None:
    from onnxscript import optimizer  # slow to import

    with quietly():
        optimizer.inline(model)
        limits = {"input_size_limit": MOST_FOLDED, "output_size_limit": MOST_FOLDED}
        optimizer.fold_constants(model, onnx_shape_inference=True, **limits)
        optimizer.remove_unused_nodes(model)


def as_onnx(
    module: nn.Module,
    inputs: Mapping[str, Tensor],
    outputs: Sequence[str],
    facts: Mapping[str, object],
    dynamic_shapes: Any = None,
) -> bytes:
    """`inputs` are examples by name, and `facts` become the metadata."""
    with quietly(), torch.no_grad():
        program = torch.onnx.export(
            module,
            tuple(inputs.values()),
            input_names=list(inputs),
            output_names=list(outputs),
            dynamic_shapes=dynamic_shapes,
            opset_version=OPSET,
            dynamo=True,
            optimize=False,  # it takes our floors, such as + 1e-12, for adding nothing
            verbose=False,
        )
    assert program is not None
    fold_constants(program.model)
    model: Any = program.model_proto
    # The exporter notes each node's source lines, with the paths of this machine.
    for part in (model, model.graph, *model.graph.node, *model.graph.value_info):
        del part.metadata_props[:]
    for key, value in facts.items():
        model.metadata_props.add(key=key, value=str(value))
    content: bytes = model.SerializeToString()
    return content
