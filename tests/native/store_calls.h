// One turn of the fit on sums, for tests/engine/test_store.py: every kernel that touches the store.
#pragma once

#include "cpu/backend.h"
#include "cpu/smoothing.h"
#include "cpu/store.h"
#include "message.h"

// The grid's one side is an axis of x.
inline void answer_store_call(Message& request, Message& reply, prada::Watch& watch) {
  using namespace prada;
  const Bytes& name = request.next();
  const cpu::Crew crew{cpu::kernels_for({name.begin(), name.end()}), 3, watch};
  Rows rows{request.floats(), nullptr, nullptr, request.whole(), request.whole(), 1, 0};
  const int64_t count = rows.column_stride = rows.count;
  const Axis axis{request.index(),
                  request.index(),
                  request.index(),
                  request.index(),
                  request.index(),
                  as<double>(request.next()),
                  as<int32_t>(request.next())};
  int32_t* codes = reply.add<int32_t>(count);
  cpu::find_codes(crew, rows, axis, codes);

  const int32_t cells = request.index();
  const Grid grid{{{codes, 4, uint32_t(cells - 1), as<int32_t>(request.next())}}, 1, cells};
  const Store store{as<uint8_t>(request.next()),
                    request.floats(),
                    request.floats(),
                    request.floats(),
                    request.floats(),
                    reply.add<float>(count),
                    reply.add<float>(count),
                    count};
  const Loss loss{Loss::Kind(request.whole()), float(request.real()), float(request.real())};
  cpu::reweigh(crew, store, loss, reply.add<double>(2 * kMoments));
  const float* present = request.floats();
  cpu::add_table(crew, store, grid, present);
  reply.add_copy(store.score, count);

  const SumJob job{grid, request.index(), true, float(request.real()), float(request.real())};
  int64_t* sums = reply.add<int64_t>(2 * (job.parts + 1) * cells);
  cpu::sum_by_cell(crew, store, job, sums);
  const cpu::SmoothedSide side{cells, request.index(), request.index(), axis.sine >= 0, false};
  cpu::smooth(crew.kernels, {{side},
                             job.parts,
                             sums,
                             job.pull_scale,
                             job.curvature_scale,
                             present,
                             0,
                             reply.add<float>(cells),
                             reply.add<float>(cells),
                             reply.add<float>(cells)});
}
