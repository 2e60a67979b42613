/* Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011) on several counters at once.
 *
 * This is C because compilers do not find the vector 32x32-to-64-bit multiply by themselves.
 * Each 32-bit word sits in a 64-bit lane. The multiply ignores the upper halves, so they are
 * left dirty until the end. */
#ifndef MCSTAT_PHILOX_H
#define MCSTAT_PHILOX_H

#include <stdint.h>
#include <string.h>

#define MCSTAT_PHILOX_COUNTERS 16

#if defined(__x86_64__) && defined(__GNUC__)
#include <immintrin.h>
#if defined(__AVX512F__)
typedef uint64_t mcstat_lanes __attribute__((vector_size(64)));
#define MCSTAT_MULTIPLY(a, b) (mcstat_lanes) _mm512_mul_epu32((__m512i)(a), _mm512_set1_epi64(b))
#elif defined(__AVX2__)
typedef uint64_t mcstat_lanes __attribute__((vector_size(32)));
#define MCSTAT_MULTIPLY(a, b) (mcstat_lanes) _mm256_mul_epu32((__m256i)(a), _mm256_set1_epi64x(b))
#else
typedef uint64_t mcstat_lanes __attribute__((vector_size(16)));
#define MCSTAT_MULTIPLY(a, b) (mcstat_lanes) _mm_mul_epu32((__m128i)(a), _mm_set1_epi64x(b))
#endif
#else
typedef uint64_t mcstat_lanes;
#define MCSTAT_MULTIPLY(a, b) ((uint64_t)(uint32_t)(a) * (b))
#endif

#define MCSTAT_PHILOX_LANES (sizeof(mcstat_lanes) / sizeof(uint64_t))

/* A round waits on the one before, so this many vectors go through the rounds side by side. */
#define MCSTAT_PHILOX_VECTORS 4

#define MCSTAT_INLINE static inline __attribute__((always_inline))

/* Encrypt (x0[v], word2, word3) for the counters in n_vectors vectors, which are counters `first`
 * and on of the call. */
MCSTAT_INLINE void mcstat_philox_vectors(uint64_t key, mcstat_lanes *x0, size_t n_vectors,
                                         uint32_t word2, uint32_t word3, size_t first,
                                         uint64_t *out) {
    const mcstat_lanes zero = {0};
    mcstat_lanes x1[MCSTAT_PHILOX_VECTORS], x2[MCSTAT_PHILOX_VECTORS], x3[MCSTAT_PHILOX_VECTORS];
    uint64_t key0 = key, key1 = key >> 32;
    for (size_t v = 0; v < n_vectors; v++) {
        x1[v] = x0[v] >> 32;
        x2[v] = zero + (uint64_t)word2;
        x3[v] = zero + (uint64_t)word3;
    }
#pragma GCC unroll 10
    for (int round = 0; round < 10; round++) {
        for (size_t v = 0; v < n_vectors; v++) {
            const mcstat_lanes product0 = MCSTAT_MULTIPLY(x0[v], 0xD2511F53u);
            const mcstat_lanes product1 = MCSTAT_MULTIPLY(x2[v], 0xCD9E8D57u);
            x0[v] = (product1 >> 32) ^ x1[v] ^ key0;
            x2[v] = (product0 >> 32) ^ x3[v] ^ key1;
            x1[v] = product1;
            x3[v] = product0;
        }
        key0 += 0x9E3779B9u;
        key1 += 0xBB67AE85u;
    }
#pragma GCC unroll 4
    for (size_t v = 0; v < n_vectors; v++) {
        const size_t i = first + v * MCSTAT_PHILOX_LANES;
        uint64_t *target = out + i + i / MCSTAT_PHILOX_COUNTERS * MCSTAT_PHILOX_COUNTERS;
        const mcstat_lanes front = (x0[v] << 32) | (x1[v] & 0xFFFFFFFFu);
        const mcstat_lanes back = (x2[v] << 32) | (x3[v] & 0xFFFFFFFFu);
        memcpy(target, &front, sizeof front);
        memcpy(target + MCSTAT_PHILOX_COUNTERS, &back, sizeof back);
    }
}

/* Encrypt (base + offsets[i], word2, word3) for n_blocks blocks of MCSTAT_PHILOX_COUNTERS counters.
 * In each block's part of `out`, words 0 and 1 of its counter i go to [i], and words 2 and 3 to
 * [MCSTAT_PHILOX_COUNTERS + i], with the earlier word in the upper half. */
MCSTAT_INLINE void mcstat_philox_blocks(uint64_t key, uint64_t base, const uint64_t *offsets,
                                        size_t n_blocks, uint32_t word2, uint32_t word3,
                                        uint64_t *out) {
    const size_t total = n_blocks * MCSTAT_PHILOX_COUNTERS / MCSTAT_PHILOX_LANES;
    const size_t n_vectors = total < MCSTAT_PHILOX_VECTORS ? total : MCSTAT_PHILOX_VECTORS;
    for (size_t done = 0; done < total; done += n_vectors) {
        mcstat_lanes counters[MCSTAT_PHILOX_VECTORS];
        for (size_t v = 0; v < n_vectors; v++) {
            mcstat_lanes lanes;
            memcpy(&lanes, offsets + (done + v) * MCSTAT_PHILOX_LANES, sizeof lanes);
            counters[v] = lanes + base;
        }
        mcstat_philox_vectors(key, counters, n_vectors, word2, word3, done * MCSTAT_PHILOX_LANES,
                              out);
    }
}

static const uint64_t mcstat_counting[2 * MCSTAT_PHILOX_COUNTERS] = {
    0,  1,  2,  3,  4,  5,  6,  7,  8,  9,  10, 11, 12, 13, 14, 15,
    16, 17, 18, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 29, 30, 31};

/* One block of any counters. */
static inline void mcstat_philox_at(uint64_t key, const uint64_t *counters, uint32_t word2,
                                    uint32_t word3, uint64_t *out) {
    mcstat_philox_blocks(key, 0, counters, 1, word2, word3, out);
}

/* One block of consecutive counters, from `first` on. */
static inline void mcstat_philox(uint64_t key, uint64_t first, uint32_t word2, uint32_t word3,
                                 uint64_t *out) {
    mcstat_philox_blocks(key, first, mcstat_counting, 1, word2, word3, out);
}

/* Two such blocks, which is faster than two calls. */
MCSTAT_INLINE void mcstat_philox_twice(uint64_t key, uint64_t first, uint32_t word2,
                                       uint32_t word3, uint64_t *out) {
    mcstat_philox_blocks(key, first, mcstat_counting, 2, word2, word3, out);
}

#endif
