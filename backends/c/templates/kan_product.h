/* The register-tiled product, in terms of the macros that kan_kernels.h has just defined. */

/* `rows`, `groups` and `sparse` are constants at each call, so the loops over them unroll. */
KAN_INLINE void KAN(tile)(const int rows, const int groups, const int sparse, const KAN_FEATURE *a,
                          int stride, const int32_t *offsets, int steps, int run,
                          const KAN_WEIGHT *weights, int width, KAN_SUM *sums, int columns,
                          uintptr_t ahead) {
    (void)ahead;
    const int vectors = groups * 16 / KAN_LANES;
    for (int k = 0; k < steps;) {
        const int end = KAN_WHOLE_RUN ? steps : kan_least(steps, k + run);
        KAN_VECTOR held[KAN_ROWS][16];
        KAN_UNROLL for (int r = 0; r < rows; r++) {
            KAN_UNROLL for (int v = 0; v < vectors; v++) held[r][v] = KAN_ZERO;
        }
        for (; k < end; k++) {
            const KAN_FEATURE *feature = a + (sparse ? k : offsets[k]);
            const KAN_WEIGHT *w = weights + (size_t)(sparse ? offsets[k] : k) * width * KAN_DEEP;
#if !KAN_INTEGER && KAN_ISA != KAN_PORTABLE
            /* Float weights rarely fit in cache. Each tile of rows fetches some of the next panel. */
            if (rows > 1) __builtin_prefetch((const void *)(ahead + (uintptr_t)k * 64), 0, 2);
#endif
            KAN_UNROLL for (int r = 0; r < rows; r++) {
                const KAN_VECTOR spread = KAN_SPREAD(feature + (size_t)r * stride);
                KAN_UNROLL for (int v = 0; v < vectors; v++) {
                    held[r][v] = KAN_STEP(held[r][v], spread, KAN_LOAD(w + v * KAN_LANES * KAN_DEEP));
#if KAN_INTEGER && KAN_ISA >= KAN_AVX2
                    /* Otherwise GCC does every multiply first, and runs out of registers. */
                    __asm__ volatile("" : "+v"(held[r][v]));
#endif
                }
            }
        }
        KAN_UNROLL for (int r = 0; r < rows; r++) {
            KAN_UNROLL for (int v = 0; v < vectors; v++) {
                KAN_FLUSH(sums + r * columns + v * KAN_LANES, held[r][v]);
            }
        }
    }
}

/* Some rows across one panel, at most `most` groups of columns at a time. */
KAN_INLINE void KAN(strip)(const int rows, const int most, const int sparse, const KAN_FEATURE *a,
                           int stride, const int32_t *offsets, int steps, int run,
                           const KAN_WEIGHT *weights, int width, KAN_SUM *sums, int columns,
                           uintptr_t ahead) {
    for (int at = 0, groups; at < width; at += 16 * groups) {
        const KAN_WEIGHT *w = weights + at * KAN_DEEP;
        KAN_SUM *to = sums + at;
        groups = kan_least(most, (width - at) / 16);
        groups -= groups == 3;
        if (most >= 4 && groups == 4) {
            KAN(tile)(rows, 4, sparse, a, stride, offsets, steps, run, w, width, to, columns, ahead);
        } else if (most >= 2 && groups == 2) {
            KAN(tile)(rows, 2, sparse, a, stride, offsets, steps, run, w, width, to, columns, ahead);
        } else {
            KAN(tile)(rows, 1, sparse, a, stride, offsets, steps, run, w, width, to, columns, ahead);
        }
    }
}

#define KAN_ONE_ROW (KAN_ISA == KAN_PORTABLE ? 1 : 4) /* groups, when a tile has a single row */

KAN_FUNCTION void KAN(product)(const KAN_FEATURE *a, int stride, int rows, const int32_t *offsets,
                               int depth, int run, const KAN_WEIGHT *weights, int columns,
                               KAN_SUM *sums) {
    for (int at = 0; at < columns; at += KAN_PANEL) {
        const int width = kan_least(KAN_PANEL, columns - at);
        const KAN_WEIGHT *w = weights + (size_t)at * depth * KAN_DEEP;
        const uintptr_t next = (uintptr_t)(w + (size_t)width * depth * KAN_DEEP);
        int r = 0;
        for (; r + KAN_ROWS <= rows; r += KAN_ROWS) {
            KAN(strip)(KAN_ROWS, KAN_GROUPS, 0, a + (size_t)r * stride, stride, offsets, depth, run,
                       w, width, sums + r * columns + at, columns,
                       next + (uintptr_t)(r / KAN_ROWS % 4) * depth * 64);
        }
        for (; r < rows; r++) {
            KAN(strip)(1, KAN_ONE_ROW, 0, a + (size_t)r * stride, stride, offsets, depth, run, w,
                       width, sums + r * columns + at, columns, 0);
        }
    }
}

#if !KAN_INTEGER
/* One row whose `count` features stand at the depths in `places`. Other weights are never read. */
KAN_FUNCTION void KAN(sparse_product)(const float *a, const int32_t *places, int count, int depth,
                                      const float *weights, int columns, float *sums) {
    for (int at = 0; at < columns; at += KAN_PANEL) {
        KAN(strip)(1, KAN_ONE_ROW, 1, a, 0, places, count, 0, weights + (size_t)at * depth,
                   kan_least(KAN_PANEL, columns - at), sums + at, columns, 0);
    }
}
#endif

#undef KAN_ONE_ROW
#undef KAN_FEATURE
#undef KAN_WEIGHT
#undef KAN_SUM
#undef KAN_DEEP
#undef KAN_WHOLE_RUN
#undef KAN_VECTOR
#undef KAN_ZERO
#undef KAN_LOAD
#undef KAN_SPREAD
#undef KAN_STEP
#undef KAN_FLUSH
