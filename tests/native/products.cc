// The three products against plain loops over int64.
#include "conv/products.h"

#include <atomic>

#include "check.h"
#include "gemm/few_rows.h"

namespace lowprec::test {
namespace {

constexpr Index kWidest = (1 << 23) - 1;

enum Fill { kAny, kNotNegative, kFewLarge, kHighest, kLowest };

// Exactly as large as its values, so that the sanitizer sees a read beyond them.
struct Operand {
  std::vector<std::int8_t> bytes;
  std::vector<std::int16_t> words;
  std::vector<std::int32_t> exponents;

  std::vector<Outlier> outliers;
  std::vector<Index> listed;  // The outliers in their places, among zeros.

  Operand(Index size, bool wide, Fill fill, Index groups, Index top)
      : words(size), exponents(groups), listed(size) {
    const Index limit = wide ? 32767 : top;
    for (auto& value : words) {
      const Index most = fill == kFewLarge && between(0, 150) != 0 ? limit / 2 : limit;
      const Index any = between(fill == kNotNegative ? 0 : -most, most);
      value = static_cast<std::int16_t>(fill == kHighest ? limit : fill == kLowest ? -limit : any);
    }
    for (auto& exponent : exponents) exponent = static_cast<std::int32_t>(between(-9, 3));
    if (!wide) bytes.assign(words.begin(), words.end());
    values = wide ? Values{words.data(), Type::kInt16} : Values{bytes.data(), Type::kInt8};
  }

  // Gives about one value in 32 an outlier of up to `most`, unless that is zero.
  void add_outliers(Index most) {
    for (Index i = between(0, 20); most > 0 && i < static_cast<Index>(words.size());
         i += between(1, 63)) {
      listed[i] = between(0, 1) == 0 ? most : between(-most, most);
      outliers.emplace_back(i, static_cast<std::int32_t>(listed[i]));
    }
  }

  [[nodiscard]] Fixed fixed(bool one_exponent = false) const {
    const Index count = one_exponent ? 1 : static_cast<Index>(exponents.size());
    return {{values, static_cast<Index>(words.size())},
            {exponents.data(), count},
            {outliers.data(), outliers.data() + outliers.size()}};
  }

  Values values{};
};

// Calls `body(input, kernel, output)` with the offsets of each term.
template <class Body>
void each_term(const Geometry& g, Body body) {
  const Index channels = g.channels / g.groups, filters = g.filters / g.groups;
  for (Index pixel = 0; pixel < g.y_pixels(); ++pixel) {
    const Index line = pixel / g.w.out, plane = line / g.h.out;
    for (Index tap = 0; tap < g.taps(); ++tap) {
      const Index k = g.d.source(plane % g.d.out, tap / g.w.taps / g.h.taps);
      const Index i = g.h.source(line % g.h.out, tap / g.w.taps % g.h.taps);
      const Index j = g.w.source(pixel % g.w.out, tap % g.w.taps);
      if (!g.d.holds(k) || !g.h.holds(i) || !g.w.holds(j)) continue;
      const Index source = ((plane / g.d.out * g.d.in + k) * g.h.in + i) * g.w.in + j;
      for (Index c = 0; c < channels; ++c) {
        for (Index f = 0; f < g.filters; ++f) {
          const Index x = source * g.channels + f / filters * channels + c;
          const Index y = pixel * g.filters + f, w = (tap * channels + c) * g.filters + f;
          body(g.is_transposed ? y : x, w, g.is_transposed ? x : y);
        }
      }
    }
  }
}

void compare(const Geometry& g, std::array<bool, 3> wide, std::array<Fill, 3> fills,
             std::array<Index, 3> tops = {127, 127, 127}, std::array<Index, 2> outliers = {}) {
  Index x_sample = g.d.in * g.h.in * g.w.in * g.channels;
  Index y_sample = g.d.out * g.h.out * g.w.out * g.filters;
  if (g.is_transposed) std::swap(x_sample, y_sample);
  const Index outputs = g.outputs(), weights = g.taps() * g.channels / g.groups * g.filters;
  Operand x(g.samples * x_sample, wide[0], fills[0], std::max<Index>(g.samples, 1), tops[0]);
  const Operand w(weights, wide[1], fills[1], std::max<Index>(outputs, 1), tops[1]);
  Operand dy(g.samples * y_sample, wide[2], fills[2], std::max({g.samples, outputs, Index{2}}),
             tops[2]);
  x.add_outliers(outliers[0]);
  dy.add_outliers(outliers[1]);
  const Exponents ex = x.fixed().exponents, ew = w.fixed().exponents, eg = dy.fixed().exponents;
  const float x_step = power_of_two(ex.largest()), w_step = power_of_two(ew.largest());
  const auto output_of = [&](Index i) { return (g.is_transposed ? i / g.filters : i) % outputs; };
  // The unrounded gradient is such that its products are whole numbers of the sum's steps.
  std::vector<Index> whole(dy.words.size());
  std::vector<float> unrounded(whole.size());
  for (Index i = 0; i < static_cast<Index>(whole.size()); ++i) {
    whole[i] = between(-1000, 1000);
    unrounded[i] =
        static_cast<float>(whole[i]) * eg.step(i % outputs) * x_step / ex.step(i / y_sample);
  }
  std::vector<Index> y(dy.words.size()), dx(x.words.size()), dw(w.words.size());
  each_term(g, [&](Index a, Index b, Index c) {
    y[c] += (x.words[a] + x.listed[a]) * w.words[b];
    dx[a] += (dy.words[c] + dy.listed[c]) * w.words[b];
    dw[b] += x.words[a] * (dy.words[c] + dy.listed[c]) + x.listed[a] * whole[c];
  });
  const auto same = [](const std::vector<Index>& sums, auto run, auto finish, const char* what) {
    std::vector<float> found(sums.size(), -1), right(sums.size());
    run(found.data());
    for (std::size_t i = 0; i < sums.size(); ++i)
      right[i] = finish(static_cast<float>(sums[i]), static_cast<Index>(i));
    check(found == right, what);
  };
  const std::vector<float> bias = normal(outputs);
  same(
      y, [&](float* out) { output(g, x.fixed(), w.fixed(), bias.data(), out); },
      [&](float sum, Index i) {
        return sum * ex.step(i / y_sample) * ew.step(i % outputs) + bias[i % outputs];
      },
      "output");
  same(
      dx, [&](float* out) { input_gradient(g, dy.fixed(), w.fixed(), out); },
      [&](float sum, Index i) { return sum * eg.step(i / x_sample) * w_step; }, "input gradient");
  same(
      dw, [&](float* out) { weight_gradient(g, x.fixed(), dy.fixed(), unrounded.data(), out); },
      [&](float sum, Index i) { return sum * x_step * eg.step(output_of(i)); }, "weight gradient");
}

Axis any_axis(Index most) {
  if (between(0, 3) == 0) return {};
  Axis a = {between(1, most), 0, between(1, 4), between(1, 3), between(1, 2), 0};
  const Index reach = (a.taps - 1) * a.dilation;
  const bool is_valid = a.in >= reach && between(0, 1) == 0;
  a.out = ceil_div(is_valid ? a.in - reach : a.in, a.stride);
  a.before = is_valid ? 0 : between(0, reach);
  return a;
}

}  // namespace

void check_products(int cases) {
  for (int i = 0; i < cases; ++i) {
    const bool is_large_batch = i % 7 == 0, has_depth = i % 11 < 2;
    const Index most = is_large_batch || has_depth ? 9 : 70;
    Geometry g = {is_large_batch ? between(32, 40) : between(0, 5), any_axis(9), any_axis(5),
                  between(0, most), between(0, most)};
    if (i % 8 == 1) g.h = g.w = {};
    if (has_depth) g.d = any_axis(5);
    g.is_transposed = i % 5 > 1 && between(0, 2) == 0;
    if (i % 5 < 2) {  // Every other of these is depthwise.
      g.groups = i % 5 == 0 ? between(1, most) : between(2, 9);
      g.channels = g.groups * (i % 5 == 0 ? 1 : between(0, most / 4));
      g.filters = g.groups * (i % 5 == 0 ? between(1, 3) : between(0, most / 4));
    }
    const auto most_outlier = [] {
      return std::array<Index, 4>{0, 0, 999, kWidest}[between(0, 3)];
    };
    const auto wide = [&] { return i % 3 == 0 && between(0, 1) == 0; };
    const auto fill = [] { return static_cast<Fill>(between(kAny, kLowest)); };
    compare(g, {wide(), wide(), wide()}, {fill(), fill(), fill()}, {127, 127, 127},
            {most_outlier(), most_outlier()});
  }
}

void check_long_sums() {
  for (const Fill fill : {kHighest, kLowest}) {  // Past int32, in each of the products.
    for (const Index rows : {Index{1}, kFewRows + 1}) {
      compare({rows, {}, {}, 140000, 1}, {}, {fill, kHighest, kAny});
      compare({rows, {}, {}, 1, 140000}, {}, {kAny, kHighest, fill});
      compare({rows, {}, {}, 1100, 3}, {true, true, false}, {fill, kLowest, kHighest});
      compare({rows, {}, {}, 3, 1100}, {false, true, true}, {kHighest, kLowest, fill});
      compare({rows, {}, {}, 1100, 1100}, {false, true, false}, {fill, kLowest, fill});
    }
    compare({140000, {}, {}, 1, 1}, {}, {fill, kAny, kLowest});
    compare({140000, {}, {}, 2, 2, false, 2}, {}, {fill, kAny, kLowest});
    compare({1100, {}, {}, 3, 3}, {false, true, true}, {fill, kLowest, kHighest});
  }
  compare({1030, {}, {}, 5, 520}, {}, {kAny, kAny, kAny});  // Several blocks each way.
  for (const Index most : {Index{999}, kWidest}) {  // Outliers in blocks, in chunks and in slices.
    for (const Geometry& g :
         {Geometry{13, {}, {}, 520, 530, true}, Geometry{kFewRows, {}, {}, 700, 600},
          Geometry{7, {}, {}, 20000, 5}, Geometry{20000, {}, {}, 20, 5}})
      compare(g, {}, {kAny, kHighest, kAny}, {127, 127, 127}, {most, most});
  }
  // Rows of words take in outliers, up to what an int32 holds beside the largest weights.
  for (const Index top : {1, 40, 63, 127}) {
    for (const Index most : {999, 9000, 32767}) {
      compare({kFewRows + 1, {}, {}, 1530, 1100}, {false, true, false},
              {kHighest, kLowest, kHighest}, {top, 127, top}, {most, most});
    }
  }
  for (const bool wide : {false, true})  // Whole blocks, which are packed in wide vectors.
    compare({9, {}, {}, 192, 128}, {false, wide, false}, {kAny, kAny, kAny});
  const Axis long_axis = {200, 200, 1, 1, 1, 0};  // A volume that is copied in several parts.
  compare({2, long_axis, long_axis, 3, 3, false, 1, {5, 5, 3, 1, 1, 1}}, {}, {kAny, kAny, kAny},
          {127, 127, 127}, {999, 999});
  compare({70, {}, {}, 2100, 70}, {}, {kFewLarge, kAny, kFewLarge});
  const Axis axis = {5, 5, 3, 1, 1, 1};
  compare({4, axis, axis, 65, 66}, {}, {kFewLarge, kAny, kFewLarge});
  // Beside small weights, larger rows count as small. These just pass what a pair of products
  // holds.
  for (const Index top : {65, 74, 100, 126}) {
    const Index rows = 32767 / (4 * top) + 1;
    for (const Fill fill : {kHighest, kLowest})
      compare({7, {}, {}, 300, 300}, {}, {kAny, fill, kAny}, {rows, top, rows});
  }
}

void check_spans(InstructionSet kernels) {
  if (kernels.tiles->spans[0] == nullptr) return;
  static const Tiles* own;
  static std::array<std::atomic<Index>, 2> ran;  // They count the spans in 32 bits and in 16.
  own = kernels.tiles;
  Tiles counting = *own;
  counting.spans[1] = [](const Tile& tile, const Spans& spans) {
    for (Index s = 0; s < tile.run_count && tile.runs[s].groups == kSpanGroups; ++s)
      ++ran[spans.row_sizes[s] * spans.panel_sizes[s] <= kMostSpanProduct ? 1 : 0];
    own->spans[1](tile, spans);
  };
  use({&counting, kernels.lanes});
  const auto runs = [](bool wide, bool narrow) {
    const bool found_wide = ran[0].exchange(0) > 0, found_narrow = ran[1].exchange(0) > 0;
    check(found_wide == wide && found_narrow == narrow, "the spans have the expected width");
  };
  // Equal values reach the bound: 32 products of 32 and 32 are just too much for 16 bits.
  for (const Fill fill : {kHighest, kLowest}) {
    const Geometry g = {128, {}, {}, 128, 136};
    compare(g, {}, {fill, kHighest, fill}, {31, 32, 31});
    runs(false, true);
    compare(g, {}, {fill, kHighest, fill}, {32, 32, 32});
    runs(true, false);
  }
  // Random values lie on both sides of it, in chunks, partial spans and a convolution's runs.
  const Axis axis = {8, 8, 3, 1, 1, 1};
  for (const Geometry& g : {Geometry{33, {}, {}, 2250, 131}, Geometry{333, {}, {}, 140, 150, true},
                            Geometry{1, axis, axis, 70, 128}}) {
    compare(g, {}, {kFewLarge, kAny, kNotNegative}, {90, 50, 45}, {999, 999});
    runs(true, true);
  }
  use(kernels);
}

}  // namespace lowprec::test
