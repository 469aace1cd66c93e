// x86 intrinsics. The tests emulate those that their CPU lacks, with SIMDe.
#pragma once

#ifdef LOWPREC_EMULATE
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>
#undef _mm512_madd_epi16  // SIMDe 0.7.4 gives this alias two arguments too many.
#define _mm512_madd_epi16 simde_mm512_madd_epi16
#define LOWPREC_X86(features)
#else
#include <immintrin.h>
#define LOWPREC_X86(features) __attribute__((target(features)))
#endif
