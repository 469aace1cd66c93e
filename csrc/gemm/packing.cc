#include "gemm/packing.h"

#include <array>
#include <atomic>

#include "base/threads.h"
#include "gemm/wide_packing.h"

namespace lowprec {
namespace {

// These loops take any case, in the 128-bit vectors that every CPU has.
using Bytes = std::int8_t __attribute__((vector_size(16)));
using Words = std::int16_t __attribute__((vector_size(16)));
using Groups = std::uint32_t __attribute__((vector_size(16)));
using Pairs = std::uint64_t __attribute__((vector_size(16)));

// Interleaves the lanes of `a` and `b`.
std::array<Words, 2> zip(Bytes a, Bytes b) {
  return {
      (Words)LOWPREC_SHUFFLE(Bytes, a, b, 0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23),
      (Words)LOWPREC_SHUFFLE(Bytes, a, b, 8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15,
                             31)};
}
std::array<Groups, 2> zip(Words a, Words b) {
  return {(Groups)LOWPREC_SHUFFLE(Words, a, b, 0, 8, 1, 9, 2, 10, 3, 11),
          (Groups)LOWPREC_SHUFFLE(Words, a, b, 4, 12, 5, 13, 6, 14, 7, 15)};
}
std::array<Pairs, 2> zip(Groups a, Groups b) {
  return {(Pairs)LOWPREC_SHUFFLE(Groups, a, b, 0, 4, 1, 5),
          (Pairs)LOWPREC_SHUFFLE(Groups, a, b, 2, 6, 3, 7)};
}
std::array<Groups, 2> zip(Pairs a, Pairs b) {
  return {(Groups)LOWPREC_SHUFFLE(Pairs, a, b, 0, 2), (Groups)LOWPREC_SHUFFLE(Pairs, a, b, 1, 3)};
}

// Loads a vector from `offset`, with zeros beyond the tensor's end.
template <class Vector>
Vector load(const Mantissas& from, Index offset) {
  constexpr Index kSize = sizeof(Vector{}[0]), kLanes = sizeof(Vector) / kSize;
  const char* data = static_cast<const char*>(from.values.data);
  Vector vector{};
  if (__builtin_expect(offset >= 0 && offset + kLanes <= from.size, 1)) {
    std::memcpy(&vector, data + offset * kSize, sizeof vector);
    return vector;
  }
  std::array<char, sizeof vector> part{};
  if (offset >= 0 && offset < from.size) {
    std::memcpy(part.data(), data + offset * kSize, (from.size - offset) * kSize);
  }
  return bit_cast<Vector>(part);
}

// Loads sixteen values in a coding: one vector of bytes, or two of words.
template <Coding kCoding>
[[gnu::always_inline]] inline auto load_coded(const Mantissas& from, Index offset) {
  if constexpr (terms_in(kCoding) == 4) {
    constexpr std::int8_t kFlip = kCoding == Coding::kOffsetBytes ? -128 : 0;
    return std::array<Bytes, 1>{load<Bytes>(from, offset) ^ kFlip};
  } else {
    if (!from.is_wide()) {
      const auto bytes = load<Bytes>(from, offset);
      return zip(bytes, (Bytes)(bytes < 0));
    }
    std::array<Words, 2> words = {load<Words>(from, offset),
                                  load<Words>(from, offset < 0 ? offset : offset + 8)};
    for (Words& half : words) {
      if (kCoding == Coding::kLowWords) half &= 255;
      if (kCoding == Coding::kHighWords) half >>= 8;
    }
    return words;
  }
}

// Packs one group for each of sixteen neighbouring columns.
template <Coding kCoding>
std::array<Groups, 4> interleaved(const Mantissas& from, const Index* terms, Index column) {
  const auto line = [&](int t) {
    return load_coded<kCoding>(from, terms[t] < 0 ? kAbsent : terms[t] + column);
  };
  if constexpr (terms_in(kCoding) == 4) {
    const auto a = zip(line(0)[0], line(1)[0]), b = zip(line(2)[0], line(3)[0]);
    const auto low = zip(a[0], b[0]), high = zip(a[1], b[1]);
    return {low[0], low[1], high[0], high[1]};
  } else {
    const auto a = line(0), b = line(1);
    const auto low = zip(a[0], b[0]), high = zip(a[1], b[1]);
    return {low[0], low[1], high[0], high[1]};
  }
}

template <Coding kCoding>
void interleave(const Packing how, Index first, Index width, Packed to) {
  constexpr Index kTerms = terms_in(kCoding), kAhead = 8;
  for (Index g = 0; g < how.groups; ++g) {
    const Index* terms = how.terms + g * kTerms;
    for (Index t = 0; t < kTerms && g + kAhead < how.groups; ++t) {
      const Index ahead = terms[kAhead * kTerms + t];
      if (ahead >= 0) __builtin_prefetch(how.from.values.from(ahead + first).data);
    }
    for (Index c = 0; c < width; c += kBlock) {
      const auto block = interleaved<kCoding>(how.from, terms, first + c);
      if (c + kBlock <= width) {
        std::memcpy(to.at(g, c), &block, sizeof block);
      } else if (c + kBlock / 2 == width) {
        std::memcpy(to.at(g, c), &block, sizeof block / 2);
      } else {
        std::memcpy(to.at(g, c), &block, (width - c) * 4);
      }
    }
  }
}

// Packs sixteen terms that lie side by side, for each of four columns.
template <Coding kCoding>
void transpose_block(const Packing& how, Index offset, std::uint32_t* to, Index to_stride) {
  const auto column = [&](int c) { return load_coded<kCoding>(how.from, offset + c * how.stride); };
  const auto a = column(0), b = column(1), c = column(2), d = column(3);
  for (std::size_t half = 0; half < a.size(); ++half) {
    const auto left = zip((Groups)a[half], (Groups)b[half]);
    const auto right = zip((Groups)c[half], (Groups)d[half]);
    for (int pair = 0; pair < 2; ++pair) {
      for (const Groups groups : zip(left[pair], right[pair])) {
        std::memcpy(to, &groups, sizeof groups);
        to += to_stride;
      }
    }
  }
}

template <Coding kCoding>
std::uint32_t gathered(const Packing& how, const Index* terms, Index column) {
  constexpr int kBits = 8 * bytes_of(kCoding);
  std::uint32_t group = 0;
  for (int t = 0; t < terms_in(kCoding); ++t) {
    const Index offset = terms[t] < 0 ? kAbsent : terms[t] + column * how.stride;
    const auto term = static_cast<std::uint16_t>(+load_coded<kCoding>(how.from, offset)[0][0]);
    group |= (term & ((1U << kBits) - 1)) << (t * kBits);
  }
  return group;
}

template <Coding kCoding>
void transpose(const Packing how, Index first, Index columns, Packed to) {
  constexpr Index kTerms = terms_in(kCoding), kGroups = kBlock / kTerms;
  const auto side_by_side = [&](Index g) {
    const Index* terms = how.terms + g * kTerms;
    bool all = g >= 0 && g + kGroups <= how.groups && terms[0] >= 0;
    for (Index t = 1; all && t < kBlock; ++t) all = terms[t] == terms[0] + t;
    return all;
  };
  for (Index g = 0; g < how.groups;) {
    const Index* terms = how.terms + g * kTerms;
    const bool is_block = side_by_side(g);
    // Too many columns are read in turn for the CPU to foresee. So each line of them fetches its
    // counterpart among the next as many columns.
    if (is_block && g * kTerms * bytes_of(how.from.values.type) % kCacheLine == 0) {
      for (Index c = columns; c < 2 * columns; ++c) {
        const Index at = terms[0] + (first + c) * how.stride;
        if (at < how.from.size) __builtin_prefetch(how.from.values.from(at).data, 0, 2);
      }
    }
    for (Index c = 0; c < columns; c += is_block ? 4 : 1) {
      if (is_block) {
        transpose_block<kCoding>(how, terms[0] + (first + c) * how.stride, to.at(g, c), to.stride);
      } else {
        *to.at(g, c) = gathered<kCoding>(how, terms, first + c);
      }
    }
    g += is_block ? kGroups : 1;
  }
}

// Packs whole blocks of neighbouring columns as words, in vectors of any width.
template <Coding kCoding, class T>
void pair_up(const Packing& how, Index first, Index columns, Packed to) {
  const T* const from = static_cast<const T*>(how.from.values.data) + first;
  vectorized([=](auto width) {
    for (Index g = 0; g < how.groups; ++g) {
      const T *low = from + how.terms[2 * g], *high = from + how.terms[2 * g + 1];
      for (Index c = 0; c < columns; c += kBlock) {
        std::uint32_t* const groups = to.at(g, c);
        for (Index i = 0; i < kBlock; i += width()) {
          using Lanes = typename VectorOf<std::uint32_t, width()>::Type;
          Integers<width()> a, b;
          widen(width, low + c + i, a);
          widen(width, high + c + i, b);
          constexpr int kShift = kCoding == Coding::kHighWords ? 8 : 0;
          constexpr std::uint32_t kKept = kCoding == Coding::kLowWords ? 0xFF : 0xFFFF;
          store(groups + i, ((Lanes)(a >> kShift) & kKept) | ((Lanes)(b >> kShift) & kKept) << 16);
        }
      }
    }
  });
}

// Whether the wide loops can take these terms: all exist for the columns up to `end`, and unless
// the columns are neighbours, the terms lie side by side in whole blocks.
bool is_regular(const Packing& how, Index end) {
  const Index count = how.groups * terms_in(how.coding);
  const Index last = how.from.size - 1 - (end - 1) * how.stride;
  Index outside = 0, apart = 0;
  for (Index t = 0; t < count; ++t) outside |= how.terms[t] | (last - how.terms[t]);
  if (how.stride != 1) {
    const Index block = wide::kBytes / bytes_of(how.coding);
    if (count % block != 0) return false;
    for (Index t = 0; t < count; t += block) {
      for (Index i = 0; i < block; ++i) apart |= how.terms[t + i] - how.terms[t] - i;
    }
  }
  return outside >= 0 && apart == 0;
}

// Packs regular terms in wide vectors, if there is a loop for this case. Returns whether there is.
template <Coding kCoding>
bool pack_wide(const Packing& how, Index first, Index columns, Packed to) {
  if (columns % kBlock != 0) return false;
  if constexpr (terms_in(kCoding) == 2) {
    if (how.stride == 1) {
      (how.from.is_wide() ? pair_up<kCoding, std::int16_t>
                          : pair_up<Coding::kWords, std::int8_t>)(how, first, columns, to);
      return true;
    }
  }
  if (!wide::is_in_use()) return false;
  const auto* const from = static_cast<const std::int8_t*>(how.from.values.data);
  if (how.stride == 1) {
    if (columns % wide::kBytes != 0) return false;
    constexpr std::uint32_t kFlipped = kCoding == Coding::kOffsetBytes ? 0x80808080 : 0;
    wide::run([=] {
      for (Index g = 0; g < how.groups; ++g) {
        for (Index c = 0; c < columns; c += wide::kBytes)
          wide::interleave(from + first + c, how.terms + 4 * g, kFlipped, to.at(g, c), to.block);
      }
    });
    return true;
  }
  if (kCoding != (how.from.is_wide() ? Coding::kWords : Coding::kBytes)) return false;
  constexpr Index kSize = bytes_of(kCoding);
  const Index stride = how.stride * kSize;
  wide::run([=] {
    for (Index c = 0; c < columns; c += wide::kGroups) {
      for (Index g = 0; g < how.groups; g += wide::kGroups) {
        const std::int8_t* const start =
            from + how.terms[g * terms_in(kCoding)] * kSize + (first + c) * stride;
        for (Index i = 0; i < wide::kGroups; ++i)  // These are the next columns.
          prefetch(start, (wide::kGroups + i) * stride);
        wide::transpose(start, stride, to.at(g, c), to.stride);
      }
    }
  });
  return true;
}

template <Coding kCoding>
using As = std::integral_constant<Coding, kCoding>;

// Calls `body` with the coding as a constant. Small bytes are packed as any bytes are.
template <class Body>
void with_coding(Coding coding, Body body) {
  if (coding == Coding::kOffsetBytes) return body(As<Coding::kOffsetBytes>{});
  if (coding == Coding::kWords) return body(As<Coding::kWords>{});
  if (coding == Coding::kLowWords) return body(As<Coding::kLowWords>{});
  if (coding == Coding::kHighWords) return body(As<Coding::kHighWords>{});
  body(As<Coding::kBytes>{});
}

void pack(const Packing& how, Index first, Index columns, Index width, Packed to, bool regular) {
  with_coding(how.coding, [&](auto as) {
    if (regular && columns == width && pack_wide<as()>(how, first, columns, to)) return;
    if (how.stride == 1) return interleave<as()>(how, first, width, to);
    transpose<as()>(how, first, columns, to);
  });
}

}  // namespace

bool Mantissas::has_negatives() const {
  constexpr Index kPart = 1 << 18;
  const auto* const all = static_cast<const std::int8_t*>(values.data);
  // Most tensors that have any show that at once.
  if (std::any_of(all, all + std::min(size, kCacheLine), [](int x) { return x < 0; })) return true;
  std::atomic<bool> found{false};
  parallel_for(ceil_div(size, kPart), [&](Index part, int /*slot*/) {
    if (found) return;
    const auto* bytes = static_cast<const std::uint8_t*>(values.data) + part * kPart;
    const Index count = std::min(kPart, size - part * kPart);
    std::uint8_t any = 0;
    for (Index i = 0; i < count; ++i) any |= bytes[i];
    if (any > 127) found = true;
  });
  return found;
}

void recode(Mantissas from, Index offset, Index count, Coding coding, std::uint8_t* to) {
  if (count == 0) return;
  const auto* const bytes = static_cast<const std::int8_t*>(from.values.from(offset).data);
  if (coding == Coding::kOffsetBytes)
    return each_value(count, [=](Index i) { to[i] = bytes[i] + 128; });
  if (bytes_of(coding) == bytes_of(from.values.type)) {
    std::memcpy(to, bytes, count * bytes_of(coding));
    return;
  }
  each_value(count, [=](Index i) { store(to + 2 * i, std::int16_t{bytes[i]}); });
}

void pack(const Packing& how, Index first_column, Index columns, Index width, Packed to) {
  pack(how, first_column, columns, width, to, is_regular(how, first_column + columns));
}

// Lines that lie a power of two apart compete for a few places in the cache. So where columns are
// neighbours, a band of lines goes into all panels before the next is read.
void pack_panels(const Packing& how, Index first_column, Index columns, Index width, Index panel,
                 std::uint32_t* to) {
  constexpr Index kBand = 8;
  const Index band = how.stride == 1 && width > panel ? kBand : how.groups;
  const Index terms = terms_in(how.coding), per_line = kCacheLine / bytes_of(how.from.values.type);
  for (Index g = 0; g < how.groups; g += band) {
    for (Index t = (g + band) * terms; t < std::min(g + 2 * band, how.groups) * terms; ++t) {
      for (Index c = 0; c < columns && how.terms[t] >= 0; c += per_line)
        __builtin_prefetch(how.from.values.from(how.terms[t] + first_column + c).data, 0, 2);
    }
    const Packing part = {how.from, how.coding, how.terms + g * terms,
                          std::min(band, how.groups - g), how.stride};
    const bool regular = is_regular(part, first_column + columns);
    for (Index c = 0; c < width; c += panel) {
      const Index own = std::min(panel, width - c);
      pack(part, first_column + c, std::min(own, columns - c), own,
           {to + c * how.groups + g * own, own}, regular);
    }
  }
}

}  // namespace lowprec
