// A count and then that many arrays, each a byte length and the bytes.
#pragma once

#include <algorithm>
#include <cstdio>
#include <cstdlib>
#include <deque>
#include <vector>

#include "core/views.h"

struct EndOfInput {};
using Bytes = std::vector<char>;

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
  void add_copy(const float* from, int64_t count) { std::copy_n(from, count, add<float>(count)); }

  bool finished() const { return next_ == parts_.size(); }
  Bytes& next() { return parts_.at(next_++); }
  int64_t whole() { return *as<int64_t>(next()); }
  double real() { return *as<double>(next()); }

  prada::Net net() {
    Bytes &starts = next(), &inputs = next(), &linears = next(), &theta = next();
    const auto length = [](const Bytes& bytes) { return int32_t(bytes.size() / 4); };
    return {as<int32_t>(starts), as<int32_t>(inputs), as<int32_t>(linears), as<float>(theta),
            length(starts) - 1,  length(inputs),      length(linears)};
  }

 private:
  std::deque<Bytes> parts_;
  size_t next_ = 0;
};
