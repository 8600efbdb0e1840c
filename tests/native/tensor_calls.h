// Plays torch for the CUDA tensor operations: device memory, a stream, and the copies.
#pragma once

#include "cuda/backend.h"
#include "cuda/session.cuh"
#include "message.h"

inline void answer_tensor_call(const std::string& operation, Message& request, Message& reply) {
  using namespace prada;
  cuda::Resources resources(0, 0);
  Watch watch([] { return false; });
  cuda::Session session(resources, watch);
  const cuda::Queue queue{0, reinterpret_cast<uintptr_t>(cudaStream_t(session.stream()))};
  const auto upload = [&] {
    Bytes& bytes = request.next();
    return bytes.empty() ? nullptr : session.upload(bytes.data(), bytes.size());
  };
  const auto floats = [&] { return reinterpret_cast<float*>(upload()); };
  const auto give = [&](float* data, int64_t count) {
    session.download(reply.add<float>(count), data, count);
    session.finish();
  };

  if (operation == "tensor_threshold") {
    float *weights = floats(), *threshold = floats();
    const int64_t stride = request.whole();
    const auto* mask = reinterpret_cast<bool*>(upload());
    const int64_t count = request.whole();
    session.stream();
    cuda::soft_threshold(queue, weights, threshold, stride, mask, count);
    return give(weights, count);
  }
  const Rows rows{floats(),        floats(),        nullptr,        request.whole(),
                  request.whole(), request.whole(), request.whole()};
  float* theta = floats();
  const auto units = int32_t(request.whole());
  const size_t bytes = cuda::workspace_bytes(rows.count, int32_t(rows.columns), units, rows.y);
  const cuda::DenseCall call{rows, theta, units, session.allocate<char>(bytes)};
  if (operation == "tensor_loss") {
    cuda::DenseCall own = call;
    own.rows.weight = floats();
    own.rows.loss.kind = request.whole() ? Loss::kLogistic : Loss::kSquared;
    const int64_t count = (rows.columns + 2) * units + rows.columns + 2;
    float* out = session.allocate<float>(count);
    session.stream();
    cuda::dense_loss(queue, own, out);
    return give(out, count);
  }
  session.stream();
  if (operation == "tensor_forward") {
    float* out = session.allocate<float>(rows.count);
    cuda::dense_forward(queue, call, out);
    return give(out, rows.count);
  }
  const int64_t size = (rows.columns + 2) * units + 1,
                inputs = request.whole() * rows.columns * rows.count;
  float* for_theta = session.allocate<float>(size);
  float* for_x = inputs ? session.allocate<float>(inputs) : nullptr;
  cuda::dense_backward(queue, call, for_theta, for_x);
  give(for_theta, size);
  give(for_x, inputs);
}

// The fault that staging avoids: pageable memory that changes before its copy has run.
inline void reuse_pageable(Message& reply) {
  using namespace prada::cuda;
  DeviceMemory memory;
  const Stream stream;
  int64_t value = 1, *on_device = memory.reserve<int64_t>(1);
  copy(on_device, &value, 1, cudaMemcpyHostToDevice, stream);
  value = 2;
  copy(reply.add<int64_t>(1), on_device, 1, cudaMemcpyDeviceToHost, stream);
  stream.finish();
}
