// Two blocks of AES a vector, and two packed words in each of its halves.
#include "key_tile.hpp"

namespace ciphermax {
namespace {

struct Vaes256 {
  using Vector = u64 __attribute__((vector_size(32)));
  // The second word of each block: a 1, and the block's number.
  static constexpr Vector kOdd{0, 1, 0, 1}, kPairs{0, 0, 0, 1};
  static __m256i Raw(Vector x) { return reinterpret_cast<__m256i>(x); }
  static Vector Words(__m256i x) { return reinterpret_cast<Vector>(x); }

  class Unpacker {
   public:
    // A source with its top bit set gives zero.
    explicit Unpacker(int width)
        : sources_((Vector{0, 1, 0, 1} * (0x0101010101010101 * width) + 0x0706050403020100) |
                   ~(~u64{0} >> (64 - 8 * width))),
          half_(2L * width) {}
    Vector operator()(const std::uint8_t* bytes) const {
      const auto *low = reinterpret_cast<const __m128i_u*>(bytes),
                 *high = reinterpret_cast<const __m128i_u*>(bytes + half_);
      return Words(_mm256_shuffle_epi8(_mm256_loadu2_m128i(high, low), Raw(sources_)));
    }

   private:
    Vector sources_;
    long half_;
  };

  static void Put(u64* to, Vector x) { _mm256_storeu_si256(reinterpret_cast<__m256i*>(to), Raw(x)); }
  static Vector RoundKey(const u32* key) {
    return Words(_mm256_broadcastsi128_si256(_mm_loadu_si128(reinterpret_cast<const __m128i*>(key))));
  }
  static Vector Round(Vector x, Vector key) { return Words(_mm256_aesenc_epi128(Raw(x), Raw(key))); }
  static Vector LastRound(Vector x, Vector key) { return Words(_mm256_aesenclast_epi128(Raw(x), Raw(key))); }
  // AVX2 has no maximum of words, so the sign notes a candidate that reaches q.
  static Vector Higher(Vector x, Vector y, u64 q) { return x | (q - 1 - y); }
  static bool AllBelow(Vector x, u64 /*q*/) { return _mm256_movemask_pd(_mm256_castsi256_pd(Raw(x))) == 0; }
};

}  // namespace

bool MakeKeyTile256(const KeyTile& tile, u64* stored, u64* uniform) {
  return MakeKeyTileWith<Vaes256>(tile, stored, uniform);
}

}  // namespace ciphermax
