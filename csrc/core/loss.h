// The loss. T is float or a vector of floats. A batch's loss is the mean of its rows' losses.
#pragma once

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

template <class T>
PRADA_INLINE RowLoss<T> row_loss(Loss loss, T prediction, T target, T weight) {
  if (loss == Loss::kLinear) return {weight * target * prediction, weight * target};
  const T error = prediction - target;
  const T weighted = weight * error;
  return {weighted * error, weighted + weighted};
}

}  // namespace prada
