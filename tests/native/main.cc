// Runs the property tests on every tile: on those of this CPU, and on the others under emulation.
#include "base/threads.h"
#include "check.h"

namespace lowprec {
extern const Tiles kEmulatedAvx512Tiles, kEmulatedVnni256Tiles, kEmulatedVnni512Tiles;
}

int main() {
  using namespace lowprec;
  using namespace lowprec::test;
  std::vector<InstructionSet> all = supported_sets();
#ifdef __x86_64__
  for (const Tiles* emulated :
       {&kEmulatedAvx512Tiles, &kEmulatedVnni256Tiles, &kEmulatedVnni512Tiles}) {
    const auto is_it = [&](InstructionSet k) {
      return std::string(k.tiles->name) == emulated->name;
    };
    if (std::none_of(all.begin(), all.end(), is_it)) all.push_back({emulated, 4});
  }
#else
  check(all[0].tiles == &kDotTiles, "the emulated CPU has the dot product");
#endif
  const FlushToZero flush;
  std::vector<std::size_t> hashes;
  for (const InstructionSet kernels : all) {
    context = kernels.tiles->name;
    std::printf("%s\n", context.c_str());
    check(agrees_with_scalar(*kernels.tiles), "the check before the first use");
    Tiles broken = *kernels.tiles;
    broken.words = broken.bytes;
    check(!agrees_with_scalar(broken), "that check finds a wrong tile");
    broken = *kernels.tiles;
    broken.terms.fill([](const Terms&) {});
    check(!agrees_with_scalar(broken), "that check finds missing outliers");
    broken = *kernels.tiles;
    broken.spans.fill([](const Tile&, const Spans&) {});
    check(!agrees_with_scalar(broken), "that check finds wrong spans");
    use(kernels);
    set_threads(hashes.size() % 2 == 0 ? 3 : 1);
    random_bits.seed(0);
    hashes.push_back(float_results());
    check(hashes.back() == hashes.front(), "the same floats at every width, on any threads");
    check_rounding(40);
    random_bits.seed(hashes.size());
    check_products(120);
    check_long_sums();
    check_spans(kernels);
  }
  std::printf("%d passed, %d failed\n", passed, failed);
  return failed == 0 ? 0 : 1;
}
