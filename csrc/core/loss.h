// The loss. T is float or a vector of floats. A batch's loss is the mean of its rows' losses.
#pragma once

#include "core/inline.h"

namespace prada {

template <class T>
struct RowLoss {
  T value;
  T slope;  // d value / d prediction
};

template <class T>
PRADA_INLINE RowLoss<T> squared_loss(T prediction, T target, T weight) {
  const T error = prediction - target;
  const T weighted = weight * error;
  return {weighted * error, weighted + weighted};
}

}  // namespace prada
