"""Convolutions of three spatial axes or several groups, against torch's own."""

import numpy as np
import torch
from graphs import assert_close, rows_for
from torch import nn

import kanc
from kanc.ir.evaluators.interpreter import interpret
from kanc.ir.evaluators.torch_module import Network


def agrees(model, shape):
    torch.save(model.eval(), "m.pt")
    graph = kanc.load("m.pt", input_shape=shape)
    x = rows_for(graph, 4)
    expected = model(torch.tensor(x)).detach().numpy()
    kanc.export(graph, "m.onnx")
    for y in (interpret(graph, x), Network(graph)(torch.tensor(x)), kanc.runner("m.onnx")(x)):
        assert_close(np.array(y.tolist()), expected, 1e-5)
    return graph


def test_three_spatial_axes():
    torch.manual_seed(0)
    model = nn.Sequential(
        nn.Conv3d(2, 4, (3, 2, 1), (1, 2, 1), (2, 0, 1), (2, 1, 1)),
        nn.BatchNorm3d(4),
        nn.MaxPool3d(2, 1),
        nn.Conv3d(4, 3, 2, padding=1, padding_mode="circular"),
        nn.InstanceNorm3d(3),
        nn.AvgPool3d((2, 3, 2), 2, 1, ceil_mode=True, count_include_pad=False),
        nn.AdaptiveMaxPool3d((2, None, 3)),
    )
    assert agrees(model, (2, 5, 8, 6)).output_shape == (3, 2, 3, 3)
