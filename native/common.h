// Types and exponent arithmetic that every kernel shares.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <limits>
#include <vector>

namespace lowprec {

using Index = std::int64_t;

enum class Type { kInt8, kInt16, kInt32, kFloat };

// What shares an exponent.
enum class Per { kTensor, kRow, kChannel };

constexpr int kMinExponent = -100;
constexpr int kNonFinite = 128;

constexpr Index bytes_of(Type type) {
  if (type == Type::kInt8) return 1;
  return type == Type::kInt16 ? 2 : 4;
}

constexpr Index ceil_div(Index a, Index b) { return (a + b - 1) / b; }
constexpr Index round_up(Index a, Index b) { return ceil_div(a, b) * b; }
constexpr float largest_mantissa(int bits) { return static_cast<float>((1 << (bits - 1)) - 1); }

template <class To, class From>
inline To bit_cast(From from) {
  static_assert(sizeof(To) == sizeof(From));
  To to;
  std::memcpy(&to, &from, sizeof to);
  return to;
}

// NaN from `kNonFinite` up, so that every value with such an exponent is NaN.
inline float power_of_two(Index exponent) {
  if (exponent >= kNonFinite) return std::numeric_limits<float>::quiet_NaN();
  if (exponent < -126) return 0;
  return bit_cast<float>(static_cast<std::uint32_t>(exponent + 127) << 23);
}

// A "top" is the bit pattern of the largest magnitude. As an integer it ranks NaN above all.
inline int exponent_for(std::int32_t top, int bits) {
  const int largest = (top >> 23) - 127;
  return largest == kNonFinite ? kNonFinite : std::max(largest - (bits - 2), kMinExponent);
}

// Stored values of any type.
struct Values {
  const void* data;
  Type type;

  [[nodiscard]] Values from(Index offset) const {
    return {static_cast<const char*>(data) + offset * bytes_of(type), type};
  }
};

struct Target {
  void* data;
  Type type;

  [[nodiscard]] Target from(Index offset) const {
    return {static_cast<char*>(data) + offset * bytes_of(type), type};
  }
  [[nodiscard]] Values values() const { return {data, type}; }
};

// One exponent for all, or one for each index.
struct Exponents {
  const std::int32_t* data;
  Index count;

  [[nodiscard]] float step(Index i) const { return power_of_two(data[count == 1 ? 0 : i]); }
  [[nodiscard]] std::vector<float> steps(Index size) const {
    std::vector<float> all(size);
    for (Index i = 0; i < size; ++i) all[i] = step(i);
    return all;
  }
  [[nodiscard]] std::int32_t largest() const {
    return count == 0 ? kMinExponent : *std::max_element(data, data + count);
  }
};

}  // namespace lowprec
