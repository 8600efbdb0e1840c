// All that a kernel knows of a loss. prada_fast/losses.py has the same losses for the host.
// A batch's loss is the mean of its rows' losses.
#pragma once

#include <math.h>

#include "core/inline.h"

namespace prada {

enum class Loss {
  kSquared,
  kLinear,  // target * prediction: back-propagates a gradient that autograd has put in the target
};

template <class T>
struct RowLoss {
  T value;
  T slope;  // d value / d prediction
};

// T is float or a vector of floats.
template <class T>
PRADA_INLINE RowLoss<T> row_loss(Loss loss, T prediction, T target, T weight) {
  if (loss == Loss::kLinear) return {weight * target * prediction, weight * target};
  const T error = prediction - target;
  const T weighted = weight * error;
  return {weighted * error, weighted + weighted};
}

// A row of the weighted least-squares problem that a Gauss-Newton step solves.
struct WorkingRow {
  float root_weight;  // sqrt(weight * curvature)
  float residual;     // -gradient / curvature
};

// T is float or double. kLinear has no curvature, so the bindings keep it from here.
template <class T>
PRADA_INLINE WorkingRow working_row(Loss, T prediction, float target, float weight) {
  return {sqrtf(weight), float(target - prediction)};
}

}  // namespace prada
