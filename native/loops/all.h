// The loops for one vector width. Define LOWPREC_TARGET, LOWPREC_LANES and the namespace
// LOWPREC_WIDTH first.
#pragma once

#include <type_traits>

// No turn of the next loop reads what another writes. It may still work in place.
#ifdef __clang__
#define LOWPREC_INDEPENDENT _Pragma("clang loop vectorize(assume_safety)")
#else
#define LOWPREC_INDEPENDENT _Pragma("GCC ivdep")
#endif

#include "layers.h"
#include "pooling.h"
#include "products.h"
#include "rounding.h"
#include "update.h"

namespace lowprec::LOWPREC_WIDTH {

constexpr Loops kAll = {top,
                        raise_tops,
                        quantize,
                        add,
                        finish<std::int32_t>,
                        finish<double>,
                        accumulate,
                        channel_dots,
                        relu,
                        where_flagged,
                        moments,
                        normalize,
                        correlate,
                        denormalize,
                        largest_term<>,
                        chosen_terms<>,
                        update};

}  // namespace lowprec::LOWPREC_WIDTH
