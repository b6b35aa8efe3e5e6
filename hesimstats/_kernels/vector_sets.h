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

#if defined(__x86_64__) && defined(__GNUC__) && !defined(_WIN32)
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
#endif

/* Return the loops of the level-th instruction set, or NULL if this processor lacks it. */
static const hs_loops *hs_loops_at(int level) {
    if (level == 0) return &hs_table_baseline;
#ifdef HS_WIDER_SETS
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return NULL;
    if (level == 1) return &hs_table_avx2;
    if (level == 2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq") &&
        __builtin_cpu_supports("avx512vl"))
        return &hs_table_avx512;
#endif
    return NULL;
}
