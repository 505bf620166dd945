// One function for each node of the graph, run in turn by kan_top.
// A nest of loops is written as one loop with a counter for each axis, so its pipeline fills once.
#include "kan.h"

#include "kan_math.h"
#include "weights.h"

// The signed code that feeds `lane`. No code straddles two words.
template <int BITS>
static int32_t kan_weight(const uint32_t words[], int lane) {
#pragma HLS inline
    const int32_t sign = 1 << (BITS - 1);
    const int32_t code = (words[lane / (32 / BITS)] >> (lane % (32 / BITS) * BITS)) & (2 * sign - 1);
    return (code ^ sign) - sign;
}

static inline uint32_t kan_word(const ap_uint<128> &beat, int word) {
#pragma HLS inline
    return beat.range(32 * word + 31, 32 * word).to_uint();
}

$functions
