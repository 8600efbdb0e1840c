// Serves a back end over stdin and stdout, for tests/support/remote.py.
// A message is a count and then that many arrays, each a byte length and the bytes.
#include <cstdio>
#include <cstdlib>
#include <deque>
#include <map>
#include <string>

#include "cpu/backend.h"

namespace {
using namespace prada;
using Bytes = std::vector<char>;

template <class T>
T* as(Bytes& bytes) {
  return bytes.empty() ? nullptr : reinterpret_cast<T*>(bytes.data());
}

void read_exactly(void* to, size_t size) {
  if (size && std::fread(to, size, 1, stdin) != 1) std::exit(0);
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

  Net net() {
    Bytes &starts = next(), &inputs = next(), &linears = next(), &theta = next();
    const auto length = [](const Bytes& bytes) { return int32_t(bytes.size() / 4); };
    return {as<int32_t>(starts), as<int32_t>(inputs), as<int32_t>(linears), as<float>(theta),
            length(starts) - 1,  length(inputs),      length(linears)};
  }

 private:
  std::deque<Bytes> parts_;
  size_t next_ = 0;
};

class Server {
 public:
  explicit Server(std::unique_ptr<Backend> backend) : backend_(std::move(backend)) {}

  void answer(Message& request, Message& reply) {
    const Bytes& name = request.next();
    const std::string operation(name.begin(), name.end());
    if (operation == "load") return load(request);
    if (operation == "train") return train(request, reply);
    const Table& table = *tables_.at(request.whole()).table;
    const Net net = request.net();
    const Rows& rows = table.rows;
    if (operation == "gradient") {
      backend_->gradient(table, net, reply.add<double>(net.size() + 1), watch_);
    } else if (operation == "predict") {
      const int32_t* output_of = as<int32_t>(request.next());
      const auto outputs = int32_t(request.whole());
      double* out = reply.add<double>(outputs * rows.count);
      backend_->predict(table, net, output_of, outputs, out, watch_);
    } else if (operation == "input_gradients") {
      backend_->input_gradients(table, net, reply.add<float>(rows.columns * rows.count), watch_);
    } else if (operation == "normal_equations") {
      const int64_t size = net.size() + 1;
      backend_->normal_equations(table, net, reply.add<double>(size * size), watch_);
    } else if (operation == "candidate_products") {
      const Net candidates = request.net();
      const bool pairs = request.whole();
      const int64_t terms = candidates.units + candidates.linears;
      double* out = reply.add<double>(terms * (net.size() + 1 + (pairs ? terms : 1)));
      backend_->candidate_products(table, net, candidates, pairs, out, watch_);
    }
  }

 private:
  struct Loaded {
    Message arrays;
    std::unique_ptr<Table> table;
  };

  void load(Message& request) {
    Loaded& loaded = tables_[request.whole()];
    const Rows rows{as<float>(request.next()),
                    as<float>(request.next()),
                    as<float>(request.next()),
                    request.whole(),
                    request.whole(),
                    request.whole(),
                    request.whole()};
    loaded.table = backend_->load(rows);
    loaded.arrays = std::move(request);
  }

  void train(Message& request, Message& reply) {
    std::vector<Job> jobs;
    while (!request.finished()) {
      jobs.push_back({tables_.at(request.whole()).table.get(),
                      request.net(),
                      as<float>(request.next()),
                      as<float>(request.next()),
                      as<float>(request.next()),
                      {Rule(request.whole()), request.whole(), request.whole(), request.whole(),
                       request.whole(), request.real(), request.real(), request.real(),
                       request.real(), request.real()},
                      0.0});
    }
    backend_->train(jobs, watch_);
    for (const Job& job : jobs) {
      for (const float* state : {job.net.theta, job.m, job.v})
        reply.add_copy(state, job.net.size());
      *reply.add<double>(1) = job.loss;
    }
  }

  std::unique_ptr<Backend> backend_;
  std::map<int64_t, Loaded> tables_;
  Watch watch_{[] { return false; }};
};

}  // namespace

int main(int, char** arguments) {
  Server server(cpu::make_backend(arguments[1], 3));
  while (true) {
    Message request = Message::read(), reply;
    server.answer(request, reply);
    reply.write();
  }
}
