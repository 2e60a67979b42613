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

static inline void mcstat_philox_lanes(uint64_t key, mcstat_lanes x0, uint32_t word2,
                                       uint32_t word3, uint64_t *out) {
    const mcstat_lanes zero = {0};
    mcstat_lanes x1 = x0 >> 32, x2 = zero + (uint64_t)word2, x3 = zero + (uint64_t)word3;
    uint64_t key0 = key, key1 = key >> 32;
    for (int round = 0; round < 10; round++) {
        const mcstat_lanes product0 = MCSTAT_MULTIPLY(x0, 0xD2511F53u);
        const mcstat_lanes product1 = MCSTAT_MULTIPLY(x2, 0xCD9E8D57u);
        x0 = (product1 >> 32) ^ x1 ^ key0;
        x2 = (product0 >> 32) ^ x3 ^ key1;
        x1 = product1;
        x3 = product0;
        key0 += 0x9E3779B9u;
        key1 += 0xBB67AE85u;
    }
    x0 = (x0 << 32) | (x1 & 0xFFFFFFFFu);
    x2 = (x2 << 32) | (x3 & 0xFFFFFFFFu);
    memcpy(out, &x0, sizeof x0);
    memcpy(out + MCSTAT_PHILOX_COUNTERS, &x2, sizeof x2);
}

/* Encrypt (counters[i], word2, word3) for i below MCSTAT_PHILOX_COUNTERS. Output words 0 and 1 of
 * counter i go to out[i], and words 2 and 3 to out[MCSTAT_PHILOX_COUNTERS + i], with the earlier
 * word in the upper half. */
static inline void mcstat_philox_at(uint64_t key, const uint64_t *counters, uint32_t word2,
                                    uint32_t word3, uint64_t *out) {
    for (size_t i = 0; i < MCSTAT_PHILOX_COUNTERS; i += MCSTAT_PHILOX_LANES) {
        mcstat_lanes lanes;
        memcpy(&lanes, counters + i, sizeof lanes);
        mcstat_philox_lanes(key, lanes, word2, word3, out + i);
    }
}

/* The same for consecutive counters, from `first` on. */
static inline void mcstat_philox(uint64_t key, uint64_t first, uint32_t word2, uint32_t word3,
                                 uint64_t *out) {
    static const uint64_t offsets[MCSTAT_PHILOX_COUNTERS] = {0, 1, 2,  3,  4,  5,  6,  7,
                                                             8, 9, 10, 11, 12, 13, 14, 15};
    for (size_t i = 0; i < MCSTAT_PHILOX_COUNTERS; i += MCSTAT_PHILOX_LANES) {
        mcstat_lanes lanes;
        memcpy(&lanes, offsets + i, sizeof lanes);
        mcstat_philox_lanes(key, lanes + first, word2, word3, out + i);
    }
}

#endif
