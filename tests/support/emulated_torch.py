"""Sends the CUDA branch of prada_fast.torch to the emulator, with CPU tensors for device memory."""

import ctypes

import numpy as np

from prada_fast import _native
from prada_fast.torch import kernels


def _memory(address, size):
    return np.frombuffer(ctypes.string_at(address, size) if address else b"", np.uint8)


def _write(address, reply):
    if reply:
        ctypes.memmove(address, bytes(reply), len(reply))


def route_to_emulator(backend, monkeypatch):
    def dense(operation, call, incoming, *rest, lines=0):
        x, rows, columns, row_stride, column_stride, theta, units, _ = call
        span = (rows - 1) * row_stride + (columns - 1) * column_stride + 1 if rows else 0
        data = _memory(x, 4 * span), _memory(incoming, 4 * rows)
        weights = _memory(theta, 4 * ((columns + 2) * units + lines + 1))
        return backend.call(operation, *data, *call[1:5], weights, units, *rest)

    def forward(queue, call, out):
        _write(out, dense("tensor_forward", call, 0)[0])

    def backward(queue, call, incoming, for_theta, for_x):
        replies = dense("tensor_backward", call, incoming, int(for_x != 0))
        for address, reply in zip((for_theta, for_x), replies, strict=True):
            _write(address, reply)

    def loss(queue, call, y, weight, is_logistic, out):
        rest = _memory(weight, 4 * call[1]), int(is_logistic)
        _write(out, dense("tensor_loss", call, y, *rest, lines=call[2])[0])

    def threshold(queue, w, limits, stride, mask, count):
        arrays = _memory(w, 4 * count), _memory(limits, 4 * (count if stride else 1))
        _write(w, backend.call("tensor_threshold", *arrays, stride, _memory(mask, count), count)[0])

    monkeypatch.setattr(kernels, "is_on_cuda", lambda tensor: True)
    monkeypatch.setattr(kernels, "current_queue", lambda tensor: (0, 0))
    monkeypatch.setattr(_native, "cuda_workspace_bytes", lambda *shape: 8)
    monkeypatch.setattr(_native, "cuda_forward", forward)
    monkeypatch.setattr(_native, "cuda_backward", backward)
    monkeypatch.setattr(_native, "cuda_loss", loss)
    monkeypatch.setattr(_native, "cuda_soft_threshold", threshold)
