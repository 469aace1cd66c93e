// Types and exponent arithmetic that every kernel shares.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>
#include <vector>

namespace lowprec {

using Index = std::int64_t;

enum class Type { kInt8, kInt16, kInt32, kFloat };

// Which values share an exponent.
enum class Per { kTensor, kRow, kChannel };

constexpr int kMinExponent = -100;
constexpr int kNonFinite = 128;

constexpr Index bytes_of(Type type) {
  if (type == Type::kInt8) return 1;
  return type == Type::kInt16 ? 2 : 4;
}

// Calls `body` with a value of the C++ type that `type` names, so that it can serve as a template.
template <class Body>
void with_type(Type type, Body body) {
  if (type == Type::kInt8) return body(std::int8_t{});
  if (type == Type::kInt16) return body(std::int16_t{});
  if (type == Type::kInt32) return body(std::int32_t{});
  body(float{});
}

// Calls `body` with `flag` as a constant, so that a loop in it need not test the flag.
template <class Body>
void with_flag(bool flag, Body body) {
  flag ? body(std::true_type{}) : body(std::false_type{});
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

// Returns `2 ** exponent`. From `kNonFinite` up it returns NaN, so that every value which shares
// such an exponent decodes as NaN.
inline float power_of_two(Index exponent) {
  if (exponent >= kNonFinite) return std::numeric_limits<float>::quiet_NaN();
  if (exponent < -126) return 0;
  return bit_cast<float>(static_cast<std::uint32_t>(exponent + 127) << 23);
}

// Returns the exponent for mantissas of `bits` bits. `top` is the bit pattern of the values'
// largest magnitude: compared as integers, such patterns rank NaN above every number.
inline int exponent_for(std::int32_t top, int bits) {
  const int largest = (top >> 23) - 127;
  return largest == kNonFinite ? kNonFinite : std::max(largest - (bits - 2), kMinExponent);
}

// An array of any of the four types, to be read.
struct Values {
  const void* data;
  Type type;

  [[nodiscard]] Values from(Index offset) const {
    return {static_cast<const char*>(data) + offset * bytes_of(type), type};
  }
};

// An array of any of the four types, to be written.
struct Target {
  void* data;
  Type type;

  [[nodiscard]] Target from(Index offset) const {
    return {static_cast<char*>(data) + offset * bytes_of(type), type};
  }
  [[nodiscard]] Values values() const { return {data, type}; }
};

// The exponents of a tensor: either one for all its values, or one for each row or channel.
struct Exponents {
  const std::int32_t* data;
  Index count;
  // `largest` is no less than this, so a `part` can know that of the whole.
  std::int32_t top = std::numeric_limits<std::int32_t>::min();

  [[nodiscard]] float step(Index i) const { return power_of_two(data[count == 1 ? 0 : i]); }
  [[nodiscard]] std::vector<float> steps(Index size) const {
    std::vector<float> all(size);
    for (Index i = 0; i < size; ++i) all[i] = step(i);
    return all;
  }
  [[nodiscard]] std::int32_t largest() const {
    return count == 0 ? kMinExponent : std::max(top, *std::max_element(data, data + count));
  }
  // Returns those of `size` rows or channels, from `first` on.
  [[nodiscard]] Exponents part(Index first, Index size) const {
    return count == 1 ? *this : Exponents{data + first, size, top};
  }
};

}  // namespace lowprec
