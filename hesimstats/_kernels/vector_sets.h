/* Build the loops once for each instruction set, and find those that this processor can run.
 * Where the compiler cannot target a set function by function (MSVC, Arm), there is only one. */
#include "vector.h"

#define HS_SET "baseline"
#define HS_NAME(name) hs_##name##_baseline
#define HS_TARGET
#if defined(__FP_FAST_FMA) || defined(__ARM_FEATURE_FMA)
#define HS_FMA(a, b, c) fma(a, b, c)
#else
#define HS_FMA(a, b, c) ((a) * (b) + (c))
#endif
#include "vector_loops.h"

/* On Windows, gcc does not align the stack for wide registers. */
#if defined(__x86_64__) && defined(__GNUC__) && (defined(__clang__) || !defined(_WIN32))
#define HS_WIDER_SETS

#define HS_SET "avx2"
#define HS_NAME(name) hs_##name##_avx2
#define HS_TARGET __attribute__((target("avx2,fma")))
#define HS_FMA(a, b, c) __builtin_fma(a, b, c)
#include "vector_loops.h"

#define HS_SET "avx512"
#define HS_NAME(name) hs_##name##_avx512
#define HS_TARGET __attribute__((target("avx2,fma,avx512f,avx512dq,avx512vl")))
#define HS_FMA(a, b, c) __builtin_fma(a, b, c)
#include "vector_loops.h"

#include <cpuid.h>

static int hs_has_all(unsigned found, unsigned wanted) { return (found & wanted) == wanted; }

/* The highest level that the processor has, and whose registers the system saves between threads.
 * __builtin_cpu_supports would tell the same, but needs a library that some targets lack. */
static int hs_highest_level(void) {
    const unsigned ymm_registers = 0x06, zmm_registers = 0xE6;
    unsigned eax, ebx, ecx, edx, saved;
    if (!__get_cpuid(1, &eax, &ebx, &ecx, &edx)) return 0;
    if (!hs_has_all(ecx, bit_OSXSAVE | bit_AVX | bit_FMA)) return 0;
    __asm__ volatile("xgetbv" : "=a"(saved), "=d"(edx) : "c"(0));
    if (!__get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx)) return 0;
    if (!hs_has_all(ebx, bit_AVX2) || !hs_has_all(saved, ymm_registers)) return 0;
    if (!hs_has_all(ebx, bit_AVX512F | bit_AVX512DQ | bit_AVX512VL)) return 1;
    return hs_has_all(saved, zmm_registers) ? 2 : 1;
}
#endif

/* Return the loops of the level-th instruction set, or NULL if this processor lacks it. */
static const hs_loops *hs_loops_at(int level) {
    if (level == 0) return &hs_table_baseline;
#ifdef HS_WIDER_SETS
    if (level <= hs_highest_level()) return level == 1 ? &hs_table_avx2 : &hs_table_avx512;
#endif
    return NULL;
}
