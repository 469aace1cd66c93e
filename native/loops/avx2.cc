#ifdef __x86_64__
#include <immintrin.h>
#define LOWPREC_TARGET __attribute__((target("avx2")))
#define LOWPREC_WIDTH avx2
#define LOWPREC_LANES 8
#define LOWPREC_WIDEN(from) _mm256_cvtepi8_epi32(_mm_loadu_si64(from))
#include "all.h"

const lowprec::Loops lowprec::kAvx2Loops = avx2::kAll;
#endif
