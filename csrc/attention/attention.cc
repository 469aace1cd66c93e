#include "attention/attention.h"

#include <atomic>

#include "attention/words.h"
#include "base/threads.h"
#include "nn/functions.h"
#include "quantize/extra_bits.h"
#include "quantize/outliers.h"
#include "simd/reductions.h"

namespace lowprec {
namespace {

constexpr Index kQueries = 64;       // A block has at most so many.
constexpr float kNegligible = -1e8;  // A score this low gets a weight of zero beside any other.
// A 32-bit sum runs over at most so many keys. With more, each weight would get too few bits.
constexpr Index kKeys = 512;
// Few heads of keys are cut into about so many tasks. Each reads the keys anew, for so many blocks.
constexpr Index kTasks = 16, kLeastBlocks = 8;

// Rounds a matrix of the scores' shape row by row. With one exponent for the whole tensor, a first
// pass over all heads only looks for the largest magnitude.
class RowRounder {
 public:
  RowRounder(Format format, Index size) : format_(format), size_(size) {
    if (format.dither) thresholds_ = thresholds_in(Strips({1, 1, size}));
  }

  [[nodiscard]] bool needs_a_look() const { return format_.per == Per::kTensor; }

  void look(const float* x, Index n) {
    const std::int32_t top = top_of(x, n);
    std::int32_t seen = top_;
    while (seen < top && !top_.compare_exchange_weak(seen, top)) continue;
  }

  // Turns the first `n` values of a row into mantissas, and returns their step. The rest are zero.
  float round(float* x, Index n, Index row) const {
    int exponent = exponent_for(needs_a_look() ? top_.load() : top_of(x, n), format_.bits);
    const int extra = format_.outliers == 0 ? 0 : extra_bits(x, n, exponent);
    exponent -= extra;
    const float inverse = power_of_two(-exponent), limit = largest_mantissa(format_.bits + extra);
    const std::int32_t *thresholds = thresholds_.data(), first = threshold_at(row, 0, 0);
    with_flag(format_.dither, [=](auto dither) {
      LOWPREC_INDEPENDENT
      for (Index i = 0; i < n; ++i) {
        const std::int32_t threshold = dither() ? thresholds[i] + first : 0;
        x[i] = static_cast<float>(wide_mantissa<dither()>(clip(x[i] * inverse, limit), threshold));
      }
    });
    return power_of_two(exponent);
  }

 private:
  int extra_bits(const float* x, Index n, int exponent) const {
    Search search(exponent, format_, size_);
    while (search.is_open()) {
      const std::int32_t least = least_of_size(search.least(), format_.bits);
      int count = 0;
      for (Index i = 0; i < n; ++i) count += magnitude(x[i]) >= least ? 1 : 0;
      search.take(count);
    }
    return search.found();
  }

  Format format_;
  Index size_;
  std::vector<std::int32_t> thresholds_;
  std::atomic<std::int32_t> top_{0};
};

// How far a pass goes. The first two only look for an exponent.
enum class Pass { kLook, kLookBack, kForward, kBackward };

// What all heads of one pass share.
struct Job {
  const Attention& a;
  const Fixed* dy;
  float* y;
  AttentionGradients out;
  RowRounder of_weights{a.of_weights, a.keys}, of_gradient{a.of_gradient, a.keys};
};

// Some queries of one head of one sample.
struct Block {
  Index sample, head, first, count;
};

// One head of one sample's keys, and one part of the blocks of queries that attend to it.
struct Task {
  Index sample, key_head, part, parts;
  float *dk, *dv;  // Each part adds up gradients of its own.
};

// Up to `kKeys` neighbouring keys with their values, and a block's rows of words over them.
struct KeyGroup {
  Index first = 0, count = 0;
  Words k, v, folded, weights, gradient;
  WordPanels by_keys, by_values, over_keys;

  // Counts those of the first `n` of all keys that are in this group.
  [[nodiscard]] Index among(Index n) const { return std::clamp<Index>(n - first, 0, count); }
};

// A thread's memory, and its work on a task.
class Worker {
 public:
  void run(Job& job, Pass pass, const Task& task) {
    job_ = &job;
    pass_ = pass;
    task_ = task;
    const Attention& a = job.a;
    width_ = round_up(a.keys, kPadding);
    line_.reserve(std::max(a.depth, a.value_depth));
    floats_.reserve(4 * width_);
    first_key_ = task.sample * a.keys * a.key_heads + task.key_head;
    groups_.resize(ceil_div(a.keys, kKeys));
    for (Index key = 0; key < a.keys; key += kKeys) {
      KeyGroup& group = groups_[key / kKeys];
      group.first = key;
      group.count = std::min(kKeys, a.keys - key);
      read_keys(group, first_key_ + key * a.key_heads);
    }
    for (Index key = 0; pass == Pass::kBackward && key < a.keys; ++key) {
      std::fill_n(of_key(task.dk, key, a.depth), a.depth, 0.0F);
      std::fill_n(of_key(task.dv, key, a.value_depth), a.value_depth, 0.0F);
    }
    const Index sharing = a.heads / a.key_heads, blocks = ceil_div(a.queries, kQueries);
    const Index size = ceil_div(a.queries, blocks);
    // The parts take turns, since under a causal mask later blocks see more keys.
    for (Index i = task.part; i < sharing * blocks; i += task.parts) {
      const Index head = task.key_head * sharing + i / blocks, query = i % blocks * size;
      run_block({task.sample, head, query, std::min(size, a.queries - query)});
    }
  }

 private:
  [[nodiscard]] bool goes_back() const {
    return pass_ == Pass::kLookBack || pass_ == Pass::kBackward;
  }

  // Returns this head's vector at a key, in a tensor that has the shape of the keys or the values.
  [[nodiscard]] float* of_key(float* all, Index key, Index depth) const {
    return all + (first_key_ + key * job_->a.key_heads) * depth;
  }

  // Reads `count` vectors of an operand, which lie `stride` vectors apart from the `first`.
  void read(const Fixed& x, Index first, Index count, Index stride, Index depth, Words& to) {
    to.reset(count, depth, job_->a.of_weights.outliers != 0);
    float* const line = line_.data();
    SideList rest = x.outliers.within(first * depth, count * stride * depth);
    for (Index r = 0; r < count; ++r) {
      const Index vector = first + r * stride, at = vector * depth;
      const auto* bytes = static_cast<const std::int8_t*>(x.mantissas.values.data) + at;
      each_value(depth, [=](Index i) { line[i] = bytes[i]; });
      for (; !rest.empty() && rest.first->position() < at + depth; ++rest.first) {
        if (rest.first->position() >= at)
          line[rest.first->position() - at] = static_cast<float>(rest.first->mantissa());
      }
      to.set(r, line, depth, x.exponents.step(vector));
    }
  }

  // Reads a group's keys and values from vector `first` on, and packs them for this pass.
  void read_keys(KeyGroup& group, Index first) {
    const Attention& a = job_->a;
    read(a.k, first, group.count, a.key_heads, a.depth, group.k);
    read(a.v, first, group.count, a.key_heads, a.value_depth, group.v);
    group.by_keys.take_transposed(group.k);
    if (goes_back()) group.by_values.take_transposed(group.v);
    if (pass_ == Pass::kForward) group.over_keys.take(group.v, a.value_depth);
    if (pass_ == Pass::kBackward) group.over_keys.take(group.k, a.depth);
  }

  // Calls `body(group, count)` for each group that has `count` of the first `n` keys.
  template <class Body>
  void each_group(Index n, Body body) {
    for (Index i = 0; i * kKeys < n; ++i) body(groups_[i], groups_[i].among(n));
  }

  // Counts the keys up to the last that a query can see, in whole vectors.
  [[nodiscard]] Index keys_seen(const Block& block, Index r) const {
    const Attention& a = job_->a;
    const std::uint8_t* mask = a.mask.row(block.sample, block.head, block.first + r);
    if (mask == nullptr || !(a.fill <= kNegligible)) return a.keys;
    Index n = a.keys;
    for (std::uint64_t eight = 0; n >= 8 && (std::memcpy(&eight, mask + n - 8, 8), eight == 0);)
      n -= 8;
    while (n > 0 && mask[n - 1] == 0) --n;
    return n == 0 ? a.keys : std::min(round_up(n, kPadding), a.keys);
  }

  void run_block(const Block& block) {
    const Attention& a = job_->a;
    std::array<Index, kQueries> seen{};
    for (Index r = 0; r < block.count; ++r) seen[r] = keys_seen(block, r);
    const Index most = *std::max_element(seen.begin(), seen.end());
    const Index first = (block.sample * a.queries + block.first) * a.heads + block.head;
    const Index depth = round_up(std::max(a.depth, a.value_depth), kPadding);
    const Index rows = block.count + kMaxTileRows;
    sums_.reserve(
        std::max(rows * std::max(width_, depth), depth * (std::min(width_, kKeys) + kMaxTileRows)));
    read(a.q, first, block.count, a.heads, a.depth, q_);
    if (goes_back()) {
      other_sums_.reserve(rows * width_);
      read(*job_->dy, first, block.count, a.heads, a.value_depth, dy_);
    }
    each_group(most, [&](KeyGroup& group, Index keys) {
      group.by_keys.multiply(q_, a.depth, keys, sums_.data() + group.first, width_);
      if (pass_ == Pass::kForward || pass_ == Pass::kBackward)
        group.folded.reset(block.count, keys);
      if (!goes_back()) return;
      group.by_values.multiply(dy_, a.value_depth, keys, other_sums_.data() + group.first, width_);
      group.weights.reset(block.count, keys, a.of_weights.outliers != 0);
      group.gradient.reset(block.count, keys, a.of_gradient.outliers != 0);
    });
    if (a.dropout.rate > 0) {
      std::fill_n(factors_.reserve(block.count * a.keys), block.count * a.keys, 1.0F);
      drop(a.dropout, score_row(block, 0) * a.keys, block.count * a.keys, factors_.data(),
           factors_.data());
    }
    vectorized([&](auto width) {
      for (Index r = 0; r < block.count; ++r) run_row(width, block, r, seen[r], most);
    });
    if (pass_ == Pass::kForward) write(most, a.value_depth, job_->y + first * a.value_depth);
    if (pass_ != Pass::kBackward) return;
    write(most, a.depth, job_->out.dq + first * a.depth);
    each_group(most, [&](const KeyGroup& group, Index keys) {
      add_over_queries(q_, a.depth, group.gradient, keys, of_key(task_.dk, group.first, a.depth));
      add_over_queries(dy_, a.value_depth, group.weights, keys,
                       of_key(task_.dv, group.first, a.value_depth));
    });
  }

  [[nodiscard]] Index score_row(const Block& block, Index r) const {
    return (block.sample * job_->a.heads + block.head) * job_->a.queries + block.first + r;
  }

  // Takes one query from its first `n` sums to the rows of words that the next products need.
  // Those reach as far as the `most` keys that any query of the block sees.
  template <class Lanes>
  void run_row(Lanes width, const Block& block, Index r, Index n, Index most) {
    const Attention& a = job_->a;
    float *p = floats_.data(), *w = p + width_, *g = w + width_, *slopes = g + width_;
    const Index row = score_row(block, r);
    softmax(width, block, r, n, p, slopes);
    drop_weights(width, block, r, n, p, w);
    if (pass_ == Pass::kLook) return job_->of_weights.look(w, n);
    if (pass_ == Pass::kLookBack) {
      job_->of_weights.look(w, n);
    } else {
      const float step = job_->of_weights.round(w, n, row);
      each_group(most, [&](KeyGroup& group, Index /*keys*/) {
        if (pass_ == Pass::kBackward)
          return group.weights.set(r, w + group.first, group.among(n), step);
        group.folded.fold(r, w + group.first, group.among(n), step, group.v);
      });
    }
    if (pass_ == Pass::kForward) return;

    each_group(n, [&](const KeyGroup& group, Index keys) {
      scaled(other_sums_.data() + r * width_ + group.first, dy_.steps[r], group.v.steps.data(), 1,
             keys, g + group.first);
    });
    drop_weights(width, block, r, n, g, g);
    each_of(n, [=](Index i) { w[i] = g[i] * p[i]; });
    const float mean = sum_of(width, w, n);
    each_of(n, [=](Index i) { g[i] = (g[i] - mean) * p[i]; });
    replace_unless(width, a.mask.row(block.sample, block.head, block.first + r), 0, n, g);
    if (float* dbias = job_->out.dbias)
      std::fill_n(std::copy_n(g, n, dbias + row * a.keys), a.keys - n, 0);
    if (a.cap != 0) each_of(n, [=](Index i) { g[i] *= slopes[i]; });
    each_of(n, [=, scale = a.scale](Index i) { g[i] *= scale; });
    if (pass_ == Pass::kLookBack) return job_->of_gradient.look(g, n);
    const float step = job_->of_gradient.round(g, n, row);
    each_group(most, [&](KeyGroup& group, Index /*keys*/) {
      group.gradient.set(r, g + group.first, group.among(n), step);
      group.folded.fold(r, g + group.first, group.among(n), step, group.k);
    });
  }

  // Writes a query's probabilities, and with a cap also the slopes of that.
  template <class Lanes>
  void softmax(Lanes width, const Block& block, Index r, Index n, float* p, float* slopes) {
    const Attention& a = job_->a;
    each_group(n, [&](const KeyGroup& group, Index keys) {
      scaled(sums_.data() + r * width_ + group.first, q_.steps[r], group.k.steps.data(), a.scale,
             keys, p + group.first);
    });
    if (a.cap != 0) {
      each_of(n, [=, cap = a.cap](Index i) {
        const float t = tangent(p[i]);
        p[i] = cap * t;
        slopes[i] = cap * (1 - t * t);
      });
    }
    if (const float* bias = a.bias.row(block.sample, block.head, block.first + r))
      each_of(n, [=](Index i) { p[i] += bias[i]; });
    replace_unless(width, a.mask.row(block.sample, block.head, block.first + r), a.fill, n, p);
    const float largest = largest_of(p, n);
    each_of(n, [=](Index i) { p[i] = decay(largest - p[i]); });
    const float inverse = 1 / sum_of(width, p, n);
    each_of(n, [=](Index i) { p[i] *= inverse; });
  }

  // Applies `keeps` and the dropout to a row of weights, or to their gradient.
  template <class Lanes>
  void drop_weights(Lanes width, const Block& block, Index r, Index n, const float* from,
                    float* to) const {
    const Attention& a = job_->a;
    if (a.dropout.rate > 0) {
      each_of(n, [=, own = factors_.data() + r * a.keys](Index i) { to[i] = from[i] * own[i]; });
    } else {
      each_of(n, [=, scale = a.dropout.scale](Index i) { to[i] = from[i] * scale; });
    }
    replace_unless(width, a.keeps.row(block.sample, block.head, block.first + r), 0, n, to);
  }

  template <class Body>
  static void each_of(Index n, Body body) {
    LOWPREC_INDEPENDENT
    for (Index i = 0; i < n; ++i) body(i);
  }

  static void scaled(const std::int32_t* sums, float step, const float* steps, float scale, Index n,
                     float* to) {
    each_of(n, [=](Index i) { to[i] = static_cast<float>(sums[i]) * (step * steps[i]) * scale; });
  }

  // A compiler would take a whole vector of the mask's bytes at a time, which short rows lack.
  template <int kLanes>
  static void replace_unless(Width<kLanes> width, const std::uint8_t* mask, float fill, Index n,
                             float* x) {
    if (mask == nullptr) return;
    Index i = 0;
    for (; i + kLanes <= n; i += kLanes) {
      Integers<kLanes> keeps;
      widen(width, reinterpret_cast<const std::int8_t*>(mask + i), keeps);
      keeps = keeps != 0;
      store(x + i, ((Integers<kLanes>)load<kLanes>(x + i) & keeps) |
                       (bit_cast<std::int32_t>(fill) & ~keeps));
    }
    for (; i < n; ++i) x[i] = mask[i] != 0 ? x[i] : fill;
  }

  // Multiplies the folded rows over the first `n` keys, and writes a vector for each query.
  void write(Index n, Index depth, float* out) {
    const Index stride = round_up(depth, kPadding), out_stride = job_->a.heads * depth;
    for (Index r = 0; r < q_.rows; ++r) std::fill_n(out + r * out_stride, depth, 0.0F);
    each_group(n, [&](const KeyGroup& group, Index keys) {
      group.over_keys.multiply(group.folded, keys, depth, sums_.data(), stride);
      vectorized([=, sums = sums_.data(), steps = group.folded.steps.data(), rows = q_.rows](auto) {
        for (Index r = 0; r < rows; ++r) {
          each_of(depth, [=, step = steps[r]](Index i) {
            out[r * out_stride + i] += static_cast<float>(sums[r * stride + i]) * step;
          });
        }
      });
    });
  }

  // Adds `scores.T @ vectors` to this head's vectors of so many keys, from `totals` on.
  void add_over_queries(const Words& vectors, Index depth, const Words& scores, Index keys,
                        float* totals) {
    const Index stride = round_up(depth, kPadding), out_stride = job_->a.key_heads * depth;
    folded_.fold_columns(vectors, scores);
    vectors_.take(folded_, depth);
    scores_.take(scores, keys);
    vectors_.multiply(scores_, sums_.data(), stride);
    vectorized([=, sums = sums_.data(), steps = folded_.steps.data()](auto /*width*/) {
      for (Index key = 0; key < keys; ++key) {
        each_of(depth, [=, to = totals + key * out_stride, from = sums + key * stride](Index c) {
          to[c] += static_cast<float>(from[c]) * steps[c];
        });
      }
    });
  }

  Job* job_ = nullptr;
  Pass pass_ = Pass::kForward;
  Task task_{};
  Index width_ = 0;      // The keys, in whole vectors.
  Index first_key_ = 0;  // The index of its first vector among the keys.
  std::vector<KeyGroup> groups_;
  Words q_, dy_, folded_;
  WordPanels vectors_, scores_;
  Buffer<std::int32_t> sums_, other_sums_;
  Buffer<float> line_, floats_, factors_;
};

// A gradient that is added up in parts. The first goes straight into the result.
class PartialSums {
 public:
  PartialSums(float* result, Index size, Index parts)
      : result_(result), size_(result == nullptr ? 0 : size), parts_(parts) {
    others_.reserve((parts - 1) * size_);
  }

  [[nodiscard]] float* of(Index part) const {
    return part == 0 ? result_ : others_.data() + (part - 1) * size_;
  }
  void add_up() const {
    for (Index part = 1; part < parts_; ++part)
      each_value(size_, [to = result_, from = of(part)](Index i) { to[i] += from[i]; });
  }

 private:
  float* result_;
  Index size_, parts_;
  Buffer<float> others_;
};

// The cut into tasks follows from the shapes alone, so no sum depends on the number of threads.
void run(Job& job, Pass pass) {
  const Attention& a = job.a;
  const Index heads = a.samples * a.key_heads, vectors = heads * a.keys;
  const Index blocks = a.heads / a.key_heads * ceil_div(a.queries, kQueries);
  const Index parts = std::clamp<Index>(blocks / kLeastBlocks, 1, ceil_div(kTasks, heads));
  const AttentionGradients out = pass == Pass::kBackward ? job.out : AttentionGradients{};
  const PartialSums dk(out.dk, vectors * a.depth, parts),
      dv(out.dv, vectors * a.value_depth, parts);
  std::vector<Worker> workers(threads());
  parallel_for(heads * parts, [&](Index i, int slot) {
    const Index head = i / parts, part = i % parts;
    workers[slot].run(
        job, pass, {head / a.key_heads, head % a.key_heads, part, parts, dk.of(part), dv.of(part)});
  });
  dk.add_up();
  dv.add_up();
}

}  // namespace

void attend(const Attention& attention, float* y) {
  Job job{attention, nullptr, y, {}};
  if (job.of_weights.needs_a_look()) run(job, Pass::kLook);
  run(job, Pass::kForward);
}

void attend_gradient(const Attention& attention, const Fixed& dy, AttentionGradients out) {
  Job job{attention, &dy, nullptr, out};
  if (job.of_weights.needs_a_look() || job.of_gradient.needs_a_look()) run(job, Pass::kLookBack);
  run(job, Pass::kBackward);
}

}  // namespace lowprec
