/* Compiles layers.h once for each kernel, and picks one for the CPU when called. */
#include "model.h"

#include <float.h>

/* The code rounds by adding and subtracting large numbers, and keeps NaN out of its indices.
 * A compiler that is loose with floats would break both in silence. */
#if defined(__FAST_MATH__) || defined(__ASSOCIATIVE_MATH__) || defined(_M_FP_FAST) || \
    (defined(__FINITE_MATH_ONLY__) && __FINITE_MATH_ONLY__) || ($integer && defined(__RECIPROCAL_MATH__))
#error "kanc: compile model.c without -Ofast, -ffast-math or their parts. Add -fno-fast-math last."
#endif
#if defined(FLT_EVAL_METHOD) && FLT_EVAL_METHOD != 0 && FLT_EVAL_METHOD != 16 && FLT_EVAL_METHOD != 32
#error "kanc: floats must be computed in 32 bits, with no excess precision. On x86, add -msse2 -mfpmath=sse."
#endif
/* These compilers do not say whether they reorder sums. */
#if defined(__clang__) && __clang_major__ >= 13
#pragma clang fp reassociate(off)
#elif defined(__GNUC__) && !defined(__clang__) && __GNUC__ < 12
#pragma GCC optimize("no-associative-math")
#endif
$exactness
#include "kan_math.h"

#include <string.h>

#if defined(__cplusplus) && defined(__GNUC__) && !defined(__clang__) && __GNUC__ == 12
/* This release warns of its own AVX-512 header. */
#pragma GCC diagnostic ignored "-Wmaybe-uninitialized"
#pragma GCC diagnostic ignored "-Wuninitialized"
#endif

#if (defined(__cplusplus) || defined(_MSC_VER)) && !defined(restrict)
#define restrict __restrict
#endif

/* Define KAN_KERNEL as one of these to build that kernel alone. */
#define KAN_PORTABLE 1
#define KAN_NEON 2
#define KAN_AVX2 3
#define KAN_AVX512 4
#define KAN_VNNI 5

#define KAN_INTEGER $integer
#define KAN_BLOCK ${P}_BLOCK
typedef ${p}_workspace kan_workspace;

#if defined(KAN_KERNEL)
#elif defined(__GNUC__) && defined(__x86_64__)
#define KAN_DISPATCH
#elif defined(__GNUC__) && defined(__aarch64__) && !defined(__AARCH64EB__)
#define KAN_KERNEL KAN_NEON
#else
#define KAN_KERNEL KAN_PORTABLE
#endif

#ifdef KAN_DISPATCH
#define KAN_BUILDS(kernel) ((kernel) != KAN_NEON && (KAN_INTEGER || (kernel) != KAN_VNNI))
#define KAN_HAS_VECTORS 1
#else
#define KAN_BUILDS(kernel) ((kernel) == KAN_KERNEL)
#define KAN_HAS_VECTORS (KAN_KERNEL != KAN_PORTABLE)
#endif

#include "weights.h"

#if KAN_BUILDS(KAN_PORTABLE)
#define KAN_ISA KAN_PORTABLE
#include "layers.h"
#endif
#if KAN_BUILDS(KAN_NEON)
#define KAN_ISA KAN_NEON
#include "layers.h"
#endif
#if KAN_BUILDS(KAN_AVX2)
#define KAN_ISA KAN_AVX2
#include "layers.h"
#endif
#if KAN_BUILDS(KAN_AVX512)
#define KAN_ISA KAN_AVX512
#include "layers.h"
#endif
#if KAN_BUILDS(KAN_VNNI)
#define KAN_ISA KAN_VNNI
#include "layers.h"
#endif

static void run_block(const float *x, float *y, int rows, kan_workspace *workspace) {
#ifdef KAN_DISPATCH
    /* These tests also ask whether the operating system saves the wide registers. */
    const int avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
    const int avx512 = avx2 && __builtin_cpu_supports("avx512f") &&
                       __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512vl");
#if KAN_INTEGER
    if (avx512 && __builtin_cpu_supports("avx512vnni")) {
        run_vnni(x, y, rows, workspace);
        return;
    }
#endif
    (avx512 ? run_avx512 : avx2 ? run_avx2 : run_portable)(x, y, rows, workspace);
#else
    KAN(run)(x, y, rows, workspace);
#endif
}

void ${p}_predict(const float *x, float *y, size_t rows, ${p}_workspace *workspace) {
    for (size_t done = 0; done < rows; done += KAN_BLOCK) {
        const int count = rows - done < KAN_BLOCK ? (int)(rows - done) : KAN_BLOCK;
        run_block(x + done * ${P}_INPUTS, y + done * ${P}_OUTPUTS, count, workspace);
    }
}

#ifdef KAN_THREADS
#include <pthread.h>

#define KAN_MOST_THREADS 64
#define KAN_ROWS_FOR_A_THREAD $worthwhile /* fewer take less time than starting one */

/* Threads claim a block at a time, so one that is delayed does not hold up the rest. */
typedef struct {
    const float *x;
    float *y;
    size_t left, block;
    kan_workspace *spare;
    pthread_mutex_t lock;
} kan_job;

static void *work(void *argument) {
    kan_job *job = (kan_job *)argument;
    pthread_mutex_lock(&job->lock);
    kan_workspace *workspace = job->spare++;
    while (job->left) {
        const size_t count = job->left < job->block ? job->left : job->block;
        const float *x = job->x;
        float *y = job->y;
        job->x += count * ${P}_INPUTS, job->y += count * ${P}_OUTPUTS, job->left -= count;
        pthread_mutex_unlock(&job->lock);
        run_block(x, y, (int)count, workspace);
        pthread_mutex_lock(&job->lock);
    }
    pthread_mutex_unlock(&job->lock);
    return NULL;
}

void ${p}_predict_threads(const float *x, float *y, size_t rows, ${p}_workspace *workspaces,
                          int threads) {
    size_t count = rows / KAN_ROWS_FOR_A_THREAD, started = 0;
    if (count > KAN_MOST_THREADS) count = KAN_MOST_THREADS;
    if (threads < 2 || count < 2) {
        ${p}_predict(x, y, rows, workspaces);
        return;
    }
    if (count > (size_t)threads) count = (size_t)threads;
    /* Blocks of equal size, and as many for each thread. */
    const size_t blocks = (rows + count * KAN_BLOCK - 1) / (count * KAN_BLOCK) * count;
    size_t block = (rows + blocks - 1) / blocks;
    if (block > 6 && (block + 5) / 6 * 6 <= KAN_BLOCK) block = (block + 5) / 6 * 6; /* whole tiles */
    kan_job job = {x, y, rows, block, workspaces, PTHREAD_MUTEX_INITIALIZER};
    pthread_t helpers[KAN_MOST_THREADS];
    while (started + 1 < count && !pthread_create(&helpers[started], NULL, work, &job)) started++;
    work(&job);
    while (started) pthread_join(helpers[--started], NULL);
    pthread_mutex_destroy(&job.lock);
}
#endif
