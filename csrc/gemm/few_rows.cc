#include "gemm/few_rows.h"

#include "base/threads.h"

namespace lowprec {
namespace {

constexpr Index kTaskSize = 1 << 17;  // A task reads about so many of the kernel's values.
constexpr Index kMostTerms = 512;     // An int32 holds so many products of a byte and a word.

// Asks for the memory that lies a page further on. The CPU does not look past a page by itself.
template <class T>
void prefetch_next_page(const T* values, Index count) {
  for (Index i = 0; i < count * Index{sizeof(T)}; i += kCacheLine) prefetch(values, 4096 + i);
}

// `X` and `W` are the types of the two operands' mantissas.
template <class X, class W>
class Product {
  static constexpr bool kAreBytes = sizeof(X) + sizeof(W) == 2;
  // Two products fit a `Pair`. Integer sums are unsigned, because damaged mantissas may wrap them.
  using Pair = std::conditional_t<kAreBytes, std::int16_t, std::int32_t>;
  using Sum = std::conditional_t<sizeof(X) + sizeof(W) == 4, std::uint64_t, std::uint32_t>;

 public:
  Product(const FewRows& left, Mantissas kernel)
      : columns(kernel.size / (left.mantissas.size / left.count)),
        terms_(kernel.size / columns),
        left_(left),
        w_(static_cast<const W*>(kernel.values.data)),
        x_(static_cast<const X*>(left.mantissas.values.data),
           static_cast<const X*>(left.mantissas.values.data) + left.mantissas.size) {}

  // Each task adds up a band of the kernel's lines, each times its term.
  [[nodiscard]] std::vector<double> by_lines() const {
    const Index size = left_.count * columns;
    const Index band = round_up(std::clamp<Index>(kTaskSize / columns, 32, kMostTerms), 4);
    std::vector<double> totals(threads() * size);
    parallel_for(ceil_div(terms_, band), [&](Index task, int slot) {
      const Index first = task * band, end = std::min(first + band, terms_);
      std::vector<Sum> sums(size);
      add_lines(first, end, sums.data());
      double* const own = &totals[slot * size];
      each_value(size, [own, from = sums.data()](Index i) { own[i] += value_of(from[i]); });
      for (Index r = 0; r < left_.count; ++r) {
        for (const Outlier one : left_.outliers.within(r * terms_ + first, end - first)) {
          const W* const line = w_ + (one.position() - r * terms_) * columns;
          const double factor = one.mantissa();
          each_value(columns, [=, to = own + r * columns](Index c) { to[c] += factor * line[c]; });
        }
      }
    });
    for (Index slot = 1; slot < threads(); ++slot)
      accumulate(&totals[slot * size], 1, false, totals.data(), size);
    return totals;
  }

  // Each task takes the dot products of some of the kernel's lines with each row.
  [[nodiscard]] std::vector<double> by_dots() const {
    std::vector<double> totals(left_.count * columns);
    std::array<SideList, kFewRows> outliers;
    for (Index r = 0; r < left_.count; ++r) outliers[r] = left_.outliers.within(r * terms_, terms_);
    in_ranges(columns, ceil_div(kTaskSize, terms_), [&](Index first, Index end) {
      vectorized([=, to = totals.data()](auto /*width*/) {
        for (Index c = first; c < end; ++c) {
          const W* const line = w_ + c * terms_;
          prefetch_next_page(line, terms_);
          for (Index r = 0; r < left_.count; ++r) {
            Index rest = 0;
            for (const Outlier one : outliers[r])
              rest += Index{one.mantissa()} * line[one.position() - r * terms_];
            to[r * columns + c] = dot(&x_[r * terms_], line) + static_cast<double>(rest);
          }
        }
      });
    });
    return totals;
  }

  const Index columns;

 private:
  static double value_of(Sum sum) {
    return static_cast<double>(static_cast<std::make_signed_t<Sum>>(sum));
  }

  void add_lines(Index first, Index end, Sum* sums) const {
    vectorized([=, n = columns](auto /*width*/) {
      for (Index t = first; t < end; t += 4) {
        // Past the band's end, its last line is taken again, with a factor of zero.
        const auto line = [=](Index i) { return w_ + std::min(t + i, end - 1) * n; };
        const W *const a = line(0), *const b = line(1), *const c = line(2), *const d = line(3);
        prefetch_next_page(a, 4 * n);
        for (Index r = 0; r < left_.count; ++r) {
          std::array<std::int16_t, 4> x{};
          for (Index i = 0; i < std::min<Index>(4, end - t); ++i) x[i] = x_[r * terms_ + t + i];
          const auto pair = [](std::int16_t one, W v, std::int16_t other, W w) {
            return static_cast<Pair>(static_cast<std::uint32_t>(one * v) + other * w);
          };
          Sum* const to = sums + r * n;
          LOWPREC_INDEPENDENT
          for (Index i = 0; i < n; ++i)
            to[i] += Sum(pair(x[0], a[i], x[1], b[i])) + Sum(pair(x[2], c[i], x[3], d[i]));
        }
      }
    });
  }

  double dot(const std::int16_t* x, const W* line) const {
    double total = 0;
    for (Index first = 0; first < terms_; first += kMostTerms) {
      Sum sum = 0;
      const Index end = std::min(first + kMostTerms, terms_);
      for (Index t = first; t < end; ++t) sum += x[t] * static_cast<std::int16_t>(line[t]);
      total += value_of(sum);
    }
    return total;
  }

  const Index terms_;
  const FewRows& left_;
  const W* w_;
  std::vector<std::int16_t> x_;
};

}  // namespace

void multiply(const FewRows& left, Mantissas kernel, bool is_transposed, const Result& result) {
  with_flag(left.mantissas.is_wide(), [&](auto is_x_wide) {
    with_flag(kernel.is_wide(), [&](auto is_w_wide) {
      using X = std::conditional_t<decltype(is_x_wide)::value, std::int16_t, std::int8_t>;
      using W = std::conditional_t<decltype(is_w_wide)::value, std::int16_t, std::int8_t>;
      const Product<X, W> product(left, kernel);
      const std::vector<double> totals = is_transposed ? product.by_dots() : product.by_lines();
      const Index n = product.columns;
      std::array<Row, kFewRows> rows{};
      for (Index r = 0; r < left.count; ++r) rows[r] = {0, r * n, left.exponents.step(r)};
      const FlushToZero flush;
      finish(totals.data(),
             {rows.data(), left.count, n, n, result.scales, result.bias, result.data});
    });
  });
}

}  // namespace lowprec
