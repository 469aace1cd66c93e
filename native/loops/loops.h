// The inner loops of everything but the tiles. They are plain C++, compiled once for each vector
// width, and give the same bits in all.
//
// Most take one strip: up to `kStrip` neighbouring values, with tables that hold a value for each.
#pragma once

#include <array>

#include "../common.h"

namespace lowprec {

constexpr int kStrip = 1024;
constexpr int kFlagBlock = 512;  // This many ReLU flags share 64 bytes.

inline constexpr auto kOnes = [] {
  std::array<float, kStrip> ones{};
  for (auto& one : ones) one = 1;
  return ones;
}();

// mantissa = round(clip(x * before * factors[i] * after)). A float target gets it times its step.
struct Quantization {
  float before, after, limit;
  const float* factors;
  const std::int32_t* places;  // For a dither, with `first_place`. Else null.
  std::int32_t first_place;
  const float* steps;
  float step;
};

// Where a row of a product comes from and goes to.
struct Row {
  Index left;  // In bytes.
  Index out;
  float scale;
};

// out[row.out + c] = sums[r * stride + c] * (row.scale * scales[c]) + bias[c]
struct Finish {
  const Row* rows;
  Index row_count, columns, stride;
  const float* scales;
  const float* bias;
  float* out;
};

struct Moments {
  float* sums;
  float* squares;
  float* reach;
};

// y = (x - mean) * gain + offset, and kept = round((x - mean) * to_kept).
struct Normalizing {
  const float *mean, *gain, *offset, *to_kept;
};

// dx = (dy - mean - kept * slope) * gain
struct Denormalizing {
  const float *mean, *slope, *gain;
};

// The channels of a pixel that a window of max pooling holds at `tap`.
struct PoolTerm {
  const float* values;
  const std::uint8_t* choices;
  std::int32_t tap;
};

// One of an update's variables in one strip. The tables have one entry unless `per_channel`.
struct Part {
  Target stored;
  float limit;  // Zero if its values are not rounded.
  const float *old_steps, *steps, *inverse_steps;
  std::int32_t* tops;
};

enum class Rule { kSgd, kMomentum, kNesterov, kAdam, kAmsgrad };

struct Coefficients {
  float rate;    // For Adam, with its bias corrections.
  float first;   // The momentum, or 1 - beta_1.
  float second;  // 1 - beta_2
  float epsilon;
  float decay;      // The weight decay times the learning rate.
  float threshold;  // A slot's magnitude rounds up above this fraction.
};

struct UpdateStrip {
  Rule rule;
  Coefficients coefficients;
  bool per_channel;
  bool two_terms;  // Whether float32 is too narrow for the weight beside its accumulator.
  bool writes;     // Else it only raises the tops.
  Part weight, accumulator;
  std::array<Part, 3> slots;
};

struct Loops {
  std::int32_t (*top)(const float* x, float factor, const float* factors, int n);
  void (*raise_tops)(const float* x, float factor, std::int32_t* tops, int n);
  void (*quantize)(const float* x, const Quantization& how, Target out, int n);
  void (*add)(Values x, float* sums, int n);

  void (*finish_integers)(const std::int32_t* sums, const Finish& how);
  void (*finish_doubles)(const double* sums, const Finish& how);
  void (*accumulate)(const std::int32_t* sums, double weight, bool first, double* totals, Index n);
  // sums[c] = the sum over t of a[t][c] * b[t][c]
  void (*channel_dots)(const std::int8_t* const* a, const std::int8_t* const* b, Index terms,
                       Index channels, std::int32_t* sums);

  // These two take `kFlagBlock` values. A `cap` of NaN is none.
  void (*relu)(const float* x, float cap, float* y, std::uint8_t* flags);
  void (*where_flagged)(const float* x, const std::uint8_t* flags, float* y);

  void (*moments)(const float* x, const float* origins, const Moments& totals, int n);
  void (*normalize)(const float* x, const Normalizing& how, float* y, std::int16_t* kept, int n);
  void (*correlate)(const float* dy, const std::int16_t* kept, float* sums, float* products, int n);
  void (*denormalize)(const float* dy, const std::int16_t* kept, const Denormalizing& how,
                      float* dx, int n);

  // There is at least one term.
  void (*largest_term)(const PoolTerm* terms, Index count, Index channels, float* y,
                       std::uint8_t* choices);
  // Adds up the values whose choice is their tap.
  void (*chosen_terms)(const PoolTerm* terms, Index count, Index channels, float* sums);

  void (*update)(const float* gradient, const UpdateStrip& strip, int n);
};

extern const Loops kPortableLoops, kAvx2Loops, kAvx512Loops;

}  // namespace lowprec
