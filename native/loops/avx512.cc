#ifdef __x86_64__
#include <immintrin.h>
#define LOWPREC_TARGET __attribute__((target("avx512f,avx512bw,avx512dq,avx512vl")))
#define LOWPREC_WIDTH avx512
#define LOWPREC_LANES 16
#define LOWPREC_WIDEN(from) _mm512_maskz_cvtepi8_epi32(0xFFFF, (__m128i)load<16>(from))
#include "all.h"

const lowprec::Loops lowprec::kAvx512Loops = avx512::kAll;
#endif
