/* The kernels for the instruction set KAN_ISA. layers.h includes this once for each.
 *
 * Every product adds to sums[row][columns], where columns is a multiple of 16. Its features are
 * read at `offsets` from the start of each row, which lets a convolution use it too.
 */
#undef KAN
#undef KAN_TARGET
#undef KAN_LANES
#undef KAN_ROWS
#undef KAN_GROUPS

/* A tile of sums stays in registers: KAN_ROWS rows by KAN_GROUPS groups of 16 columns. */
#if KAN_ISA == KAN_PORTABLE
#define KAN(name) name##_portable
#define KAN_TARGET
#define KAN_LANES 1
#define KAN_ROWS 1
#define KAN_GROUPS 1
#elif KAN_ISA == KAN_NEON
#include <arm_neon.h>
#define KAN(name) name##_neon
#define KAN_TARGET
#define KAN_LANES 4
#define KAN_ROWS 4
#define KAN_GROUPS 1
#elif KAN_ISA == KAN_AVX2
#include <immintrin.h>
#define KAN(name) name##_avx2
#define KAN_TARGET __attribute__((target("avx2,fma")))
#define KAN_LANES 8
#define KAN_ROWS 6
#define KAN_GROUPS 1
#else
#include <immintrin.h>
#if KAN_ISA == KAN_AVX512
#define KAN(name) name##_avx512
#define KAN_TARGET __attribute__((target("avx2,fma,avx512f,avx512bw,avx512vl")))
#else
#define KAN(name) name##_vnni
#define KAN_TARGET __attribute__((target("avx2,fma,avx512f,avx512bw,avx512vl,avx512vnni")))
#endif
#define KAN_LANES 16
#define KAN_ROWS 6
#define KAN_GROUPS 4
#endif

#ifndef KAN_KERNELS_H
#define KAN_KERNELS_H

#ifdef __GNUC__
#define KAN_FUNCTION static __attribute__((unused)) KAN_TARGET
#define KAN_INLINE static inline __attribute__((always_inline, unused)) KAN_TARGET
#define KAN_UNROLL _Pragma("GCC unroll 16")
/* Sums held as __m512i, whatever their lanes, cost GCC a register move at every step. */
typedef int16_t kan_int16x16 __attribute__((vector_size(32)));
typedef int16_t kan_int16x32 __attribute__((vector_size(64)));
typedef int32_t kan_int32x16 __attribute__((vector_size(64)));
#else
#define KAN_FUNCTION static
#define KAN_INLINE static inline
#define KAN_UNROLL
#endif

#define KAN_PANEL 64 /* columns whose weights lie together */

static inline int kan_least(int a, int b) { return a < b ? a : b; }

/* The first address in a workspace array that starts a cache line. */
static inline void *kan_aligned(void *start) { return (char *)start + (-(uintptr_t)start & 63); }

static inline int32_t kan_four(const uint8_t *bytes) {
    int32_t word;
    memcpy(&word, bytes, sizeof word);
    return word;
}

/* Integer products on weights packed as a stream of `bits`-bit codes: [outputs][depth][4]. */
#define KAN_PACKED_PRODUCT(name, feature)                                                       \
    static inline void name(const feature *a, int stride, int rows, const int32_t *offsets,     \
                            int depth, const uint8_t *packed, int bits, int outputs,            \
                            int columns, int32_t *sums) {                                       \
        const int32_t sign = (int32_t)1 << (bits - 1);                                          \
        for (int r = 0; r < rows; r++) {                                                        \
            const uint8_t *next = packed;                                                       \
            int32_t held = 0;                                                                   \
            int spare = 0;                                                                      \
            for (int o = 0; o < outputs; o++) {                                                 \
                int32_t sum = 0;                                                                \
                for (int k = 0; k < depth; k++) {                                               \
                    const feature *four = a + (size_t)r * stride + offsets[k];                  \
                    for (int n = 0; n < 4; n++, held >>= bits, spare -= bits) {                 \
                        if (spare < bits) held |= (int32_t)*next++ << spare, spare += 8;        \
                        sum += four[n] * (((held & (2 * sign - 1)) ^ sign) - sign);             \
                    }                                                                           \
                }                                                                               \
                sums[r * columns + o] += sum;                                                   \
            }                                                                                   \
        }                                                                                       \
    }
KAN_PACKED_PRODUCT(kan_packed_bytes, uint8_t)
KAN_PACKED_PRODUCT(kan_packed_words, int16_t)

#endif

#if !KAN_INTEGER
/* Floats. Weights are [panel][depth][the panel's columns]. */
#define KAN_FEATURE float
#define KAN_WEIGHT float
#define KAN_SUM float
#define KAN_DEEP 1
#define KAN_WHOLE_RUN 1
#if KAN_ISA == KAN_PORTABLE
#define KAN_VECTOR float
#define KAN_ZERO 0.0f
#define KAN_LOAD(w) (*(w))
#define KAN_SPREAD(a) (*(a))
#define KAN_STEP(sum, a, w) ((sum) + (a) * (w))
#define KAN_FLUSH(to, sum) (*(to) += (sum))
#elif KAN_ISA == KAN_NEON
#define KAN_VECTOR float32x4_t
#define KAN_ZERO vdupq_n_f32(0.0f)
#define KAN_LOAD(w) vld1q_f32(w)
#define KAN_SPREAD(a) vld1q_dup_f32(a)
#define KAN_STEP(sum, a, w) vfmaq_f32(sum, a, w)
#define KAN_FLUSH(to, sum) vst1q_f32(to, vaddq_f32(vld1q_f32(to), sum))
#elif KAN_ISA == KAN_AVX2
#define KAN_VECTOR __m256
#define KAN_ZERO _mm256_setzero_ps()
#define KAN_LOAD(w) _mm256_loadu_ps(w)
#define KAN_SPREAD(a) _mm256_set1_ps(*(a))
#define KAN_STEP(sum, a, w) _mm256_fmadd_ps(a, w, sum)
#define KAN_FLUSH(to, sum) _mm256_storeu_ps(to, _mm256_add_ps(KAN_LOAD(to), sum))
#else
#define KAN_VECTOR __m512
#define KAN_ZERO _mm512_setzero_ps()
#define KAN_LOAD(w) _mm512_loadu_ps(w)
#define KAN_SPREAD(a) _mm512_set1_ps(*(a))
#define KAN_STEP(sum, a, w) _mm512_fmadd_ps(a, w, sum)
#define KAN_FLUSH(to, sum) _mm512_storeu_ps(to, _mm512_add_ps(KAN_LOAD(to), sum))
#endif
#include "kan_product.h"

#elif KAN_ISA != KAN_PORTABLE
/* Bytes, four deep. Weights are [panel][depth][the panel's columns][4].
 * Without VNNI, x86 adds in 16 bits for as long a run of steps as cannot overflow. */
#define KAN_FEATURE uint8_t
#define KAN_WEIGHT int8_t
#define KAN_SUM int32_t
#define KAN_DEEP 4
#define KAN_WHOLE_RUN (KAN_ISA == KAN_NEON || KAN_ISA == KAN_VNNI)
#if KAN_ISA == KAN_NEON
KAN_INLINE int32x4_t kan_neon_step(int32x4_t sum, int32x4_t four, int32x4_t weights) {
    const int16x8_t a = vreinterpretq_s16_u16(vmovl_u8(vget_low_u8(vreinterpretq_u8_s32(four))));
    const int8x16_t w = vreinterpretq_s8_s32(weights);
    const int16x8_t low = vmulq_s16(a, vmovl_s8(vget_low_s8(w)));
    return vpadalq_s16(sum, vpaddq_s16(low, vmulq_s16(a, vmovl_high_s8(w))));
}
#define KAN_VECTOR int32x4_t
#define KAN_ZERO vdupq_n_s32(0)
#define KAN_LOAD(w) vreinterpretq_s32_s8(vld1q_s8(w))
#define KAN_SPREAD(a) vdupq_n_s32(kan_four(a))
#define KAN_STEP(sum, a, w) kan_neon_step(sum, a, w)
#define KAN_FLUSH(to, sum) vst1q_s32(to, vaddq_s32(vld1q_s32(to), sum))
#elif KAN_ISA == KAN_VNNI
#define KAN_VECTOR kan_int32x16
#define KAN_ZERO ((KAN_VECTOR){0})
#define KAN_LOAD(w) _mm512_loadu_si512(w)
#define KAN_SPREAD(a) ((KAN_VECTOR)_mm512_set1_epi32(kan_four(a)))
#define KAN_STEP(sum, a, w) ((KAN_VECTOR)_mm512_dpbusd_epi32((__m512i)(sum), (__m512i)(a), w))
#define KAN_FLUSH(to, sum) _mm512_storeu_si512(to, _mm512_add_epi32(KAN_LOAD(to), (__m512i)(sum)))
#elif KAN_ISA == KAN_AVX512
#define KAN_VECTOR kan_int16x32
#define KAN_ZERO ((KAN_VECTOR){0})
#define KAN_LOAD(w) _mm512_loadu_si512(w)
#define KAN_SPREAD(a) ((KAN_VECTOR)_mm512_set1_epi32(kan_four(a)))
#define KAN_STEP(sum, a, w) ((sum) + (KAN_VECTOR)_mm512_maddubs_epi16((__m512i)(a), w))
#define KAN_FLUSH(to, sum) \
    _mm512_storeu_si512(   \
        to, _mm512_add_epi32(KAN_LOAD(to), _mm512_madd_epi16((__m512i)(sum), _mm512_set1_epi16(1))))
#else
#define KAN_VECTOR kan_int16x16
#define KAN_ZERO ((KAN_VECTOR){0})
#define KAN_LOAD(w) _mm256_loadu_si256((const __m256i *)(w))
#define KAN_SPREAD(a) ((KAN_VECTOR)_mm256_set1_epi32(kan_four(a)))
#define KAN_STEP(sum, a, w) ((sum) + (KAN_VECTOR)_mm256_maddubs_epi16((__m256i)(a), w))
#define KAN_FLUSH(to, sum) \
    _mm256_storeu_si256(   \
        (__m256i *)(to),   \
        _mm256_add_epi32(KAN_LOAD(to), _mm256_madd_epi16((__m256i)(sum), _mm256_set1_epi16(1))))
#endif
#include "kan_product.h"
#endif

#if KAN_INTEGER
/* Input i gets the `width` features (1, 2 or 4) at entry starts[i] + codes[i] of the table.
 * A table ends in three spare bytes, since a gather always reads four. */
KAN_INLINE void KAN(look_up)(const int width, const uint8_t *restrict table,
                             const int32_t *restrict starts, const int32_t *restrict codes,
                             int count, uint8_t *restrict features) {
    int i = 0;
#if KAN_ISA >= KAN_AVX512
    for (; i + 16 <= count; i += 16) {
        const __m512i at = _mm512_add_epi32(_mm512_loadu_si512(starts + i), _mm512_loadu_si512(codes + i));
        void *to = features + i * width;
        if (width == 4) _mm512_storeu_si512(to, _mm512_i32gather_epi32(at, table, 4));
        if (width == 2) _mm256_storeu_si256((__m256i *)to, _mm512_cvtepi32_epi16(_mm512_i32gather_epi32(at, table, 2)));
        if (width == 1) _mm_storeu_si128((__m128i *)to, _mm512_cvtepi32_epi8(_mm512_i32gather_epi32(at, table, 1)));
    }
#endif
    for (; i < count; i++) memcpy(features + i * width, table + (starts[i] + codes[i]) * width, (size_t)width);
}

/* The same where all inputs share one table of 256 bytes, which fits in four registers. */
KAN_INLINE void KAN(look_up_shared)(const uint8_t *restrict table, const int32_t *restrict codes,
                                    int count, uint8_t *restrict features) {
    int i = 0;
#if KAN_ISA >= KAN_AVX512
    const __m512i t0 = _mm512_loadu_si512(table), t1 = _mm512_loadu_si512(table + 64);
    const __m512i t2 = _mm512_loadu_si512(table + 128), t3 = _mm512_loadu_si512(table + 192);
    for (; i + 16 <= count; i += 16) {
        const __m512i code = _mm512_loadu_si512(codes + i), word = _mm512_srli_epi32(code, 2);
        const __mmask16 upper = _mm512_test_epi32_mask(code, _mm512_set1_epi32(128));
        const __m512i four = _mm512_mask_blend_epi32(upper, _mm512_permutex2var_epi32(t0, word, t1),
                                                     _mm512_permutex2var_epi32(t2, word, t3));
        const __m512i byte = _mm512_rorv_epi32(four, _mm512_slli_epi32(code, 3));
        _mm_storeu_si128((__m128i *)(features + i), _mm512_cvtepi32_epi8(byte));
    }
#endif
    for (; i < count; i++) features[i] = table[codes[i]];
}
#endif
