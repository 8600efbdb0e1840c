// A count and then that many arrays, each a byte length and the bytes.
#pragma once

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <deque>
#include <new>
#include <vector>

#include "core/bundles.h"
#include "core/views.h"

struct EndOfInput {};

// Aligned as a bundle's lines must be.
template <class T>
struct LineAllocator {
  using value_type = T;
  static constexpr std::align_val_t kAlignment{64};
  T* allocate(size_t count) {
    return static_cast<T*>(::operator new(count * sizeof(T), kAlignment));
  }
  void deallocate(T* data, size_t) { ::operator delete(data, kAlignment); }
  bool operator==(const LineAllocator&) const { return true; }
  bool operator!=(const LineAllocator&) const { return false; }
};
using Bytes = std::vector<char, LineAllocator<char>>;

template <class T>
T* as(Bytes& bytes) {
  return bytes.empty() ? nullptr : reinterpret_cast<T*>(bytes.data());
}

inline void read_exactly(void* to, size_t size) {
  if (size && std::fread(to, size, 1, stdin) != 1) throw EndOfInput{};
}

class Message {
 public:
  static Message read() {
    Message message;
    int64_t count, size;
    for (read_exactly(&count, 8); count > 0; --count) {
      read_exactly(&size, 8);
      read_exactly(message.add<char>(size), size);
    }
    return message;
  }

  void write() const {
    const int64_t count = parts_.size();
    std::fwrite(&count, 8, 1, stdout);
    for (const Bytes& part : parts_) {
      const int64_t size = part.size();
      std::fwrite(&size, 8, 1, stdout);
      if (size) std::fwrite(part.data(), size, 1, stdout);
    }
    std::fflush(stdout);
  }

  // Exactly sized, so that AddressSanitizer sees any access past the end.
  template <class T>
  T* add(int64_t count) {
    return as<T>(parts_.emplace_back(count * sizeof(T)));
  }
  template <class T>
  void add_copy(const T* from, int64_t count) {
    std::copy_n(from, count, add<T>(count));
  }

  bool finished() const { return next_ == parts_.size(); }
  Bytes& next() { return parts_.at(next_++); }
  int64_t whole() { return *as<int64_t>(next()); }
  int32_t index() { return int32_t(whole()); }
  double real() { return *as<double>(next()); }
  float* floats() { return as<float>(next()); }

  prada::Net net() {
    Bytes &starts = next(), &inputs = next(), &linears = next(), &theta = next();
    const auto length = [](const Bytes& bytes) { return int32_t(bytes.size() / 4); };
    return {as<int32_t>(starts),  as<int32_t>(inputs),
            as<int32_t>(linears), as<float>(theta),
            length(starts) - 1,   length(inputs),
            length(linears),      {as<int32_t>(next()), as<int32_t>(next()), floats(), index()}};
  }

  prada::Bundles bundles() {
    return {as<prada::Bundle>(next()),
            as<prada::BundleLink>(next()),
            floats(),
            index(),
            index(),
            index()};
  }

  prada::Steps steps() {
    return {prada::Rule(whole()),
            whole(),
            whole(),
            whole(),
            whole(),
            real(),
            real(),
            real(),
            real(),
            real(),
            whole() == 1};
  }

 private:
  std::deque<Bytes> parts_;
  size_t next_ = 0;
};
