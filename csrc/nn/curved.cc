// GELU, its approximation by tanh, and SiLU: alone, and as gates.
//
// Alone, each keeps its input as a byte, from which a table gives the slope.
#include "nn/activation.h"
#include "nn/functions.h"
#include "nn/gate.h"
#include "nn/root_bytes.h"
#include "nn/rows.h"

namespace lowprec {
namespace {

// The byte counts in steps of `1 / kPerUnit`, as tf_lowprec/layers/fused/curved.py says. At the
// ends of its range, the slope is taken for 0 and 1.
template <class Curve, int kPerUnit>
void forward(const float* x, float* y, std::uint8_t* kept) {
  each_value(kActivationBlock, [=](int i) {
    const float value = x[i];
    y[i] = value * Curve::gate(value);
    const auto code = static_cast<std::int32_t>(nearest(clip(value * kPerUnit, 127)));
    kept[i] = static_cast<std::uint8_t>(code);
  });
}

template <class Curve, int kPerUnit>
void backward(const float* dy, float* dx, const std::uint8_t* kept) {
  static const auto kSlopes = [] {
    std::array<float, 256> slopes{};
    for (int code = -126; code <= 127; ++code) {
      const float x = static_cast<float>(code) / kPerUnit, gate = Curve::gate(x);
      slopes[code & 255] = code == 127 ? 1 : gate + x * Curve::rise(x, gate);
    }
    return slopes;
  }();
  each_value(kActivationBlock,
             [=, slopes = kSlopes.data()](int i) { dx[i] = dy[i] * slopes[int{kept[i]}]; });
}

template <class Curve, int kPerUnit>
bool add_curve() noexcept {
  return add_activation(
      {Curve::kName, kActivationBlock, forward<Curve, kPerUnit>, backward<Curve, kPerUnit>});
}

const bool kCurves = add_curve<Gelu, 24>() && add_curve<TanhGelu, 24>() && add_curve<Silu, 12>();

template <class Curve>
void gate_forward(const float* x, const float* other, float* y, GateKept kept) {
  const Index n = kept.columns;
  each_row(kept.rows, n, [=](auto /*width*/, Index row) {
    const Index at = row * n, second = kept.rows + row;
    kept.steps[row] = to_root_bytes(x + at, n, kept.codes + at);
    kept.steps[second] = to_root_bytes(other + at, n, kept.codes + second * n);
    LOWPREC_INDEPENDENT
    for (Index i = at; i < at + n; ++i) y[i] = x[i] * Curve::gate(x[i]) * other[i];
  });
}

template <class Curve>
void gate_backward(const float* dy, GateKept kept, float* dx, float* dother) {
  const Index n = kept.columns;
  each_row(kept.rows, n, [=](auto /*width*/, Index row) {
    const float step = kept.steps[row], other_step = kept.steps[kept.rows + row];
    const std::int8_t *codes = kept.codes, *other_codes = codes + kept.rows * n;
    LOWPREC_INDEPENDENT
    for (Index i = row * n; i < (row + 1) * n; ++i) {
      const float x = from_root_byte(codes[i], step), gate = Curve::gate(x), g = dy[i];
      dother[i] = g * (x * gate);
      dx[i] = g * from_root_byte(other_codes[i], other_step) * (gate + x * Curve::rise(x, gate));
    }
  });
}

template <class Curve>
Gate gate_of() {
  return {Curve::kName, gate_forward<Curve>, gate_backward<Curve>};
}

}  // namespace

const std::vector<Gate>& all_gates() {
  static const std::vector<Gate> table = {gate_of<Gelu>(), gate_of<TanhGelu>(), gate_of<Silu>(),
                                          gate_of<Identity>()};
  return table;
}

}  // namespace lowprec
