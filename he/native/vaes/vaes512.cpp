// Four blocks of AES a vector, and eight packed words by one permutation of bytes.
#include "key_tile.hpp"

namespace ciphermax {
namespace {

struct Vaes512 {
  using Vector = u64 __attribute__((vector_size(64)));
  // The second word of each block: a 1, and the block's number.
  static constexpr Vector kOdd{0, 1, 0, 1, 0, 1, 0, 1}, kPairs{0, 0, 0, 1, 0, 2, 0, 3};
  static __m512i Raw(Vector x) { return reinterpret_cast<__m512i>(x); }
  static Vector Words(__m512i x) { return reinterpret_cast<Vector>(x); }

  class Unpacker {
   public:
    explicit Unpacker(int width)
        : sources_(Vector{0, 1, 2, 3, 4, 5, 6, 7} * (kEachByte * width) + 0x0706050403020100),
          loaded_(~u64{0} >> (64 - 8 * width)),
          kept_(kEachByte * ((1U << width) - 1)) {}
    Vector operator()(const std::uint8_t* bytes) const {
      return Words(_mm512_maskz_permutexvar_epi8(kept_, Raw(sources_), _mm512_maskz_loadu_epi8(loaded_, bytes)));
    }

   private:
    static constexpr u64 kEachByte = 0x0101010101010101;
    Vector sources_;
    __mmask64 loaded_, kept_;
  };

  static void Put(u64* to, Vector x) { _mm512_storeu_si512(to, Raw(x)); }
  static Vector RoundKey(const u32* key) {
    return Words(_mm512_broadcast_i32x4(_mm_loadu_si128(reinterpret_cast<const __m128i*>(key))));
  }
  static Vector Round(Vector x, Vector key) { return Words(_mm512_aesenc_epi128(Raw(x), Raw(key))); }
  static Vector LastRound(Vector x, Vector key) { return Words(_mm512_aesenclast_epi128(Raw(x), Raw(key))); }
  static Vector Higher(Vector x, Vector y, u64 /*q*/) { return Words(_mm512_max_epu64(Raw(x), Raw(y))); }
  static bool AllBelow(Vector x, u64 q) { return _mm512_movepi64_mask(Raw(x - q)) == 0xff; }
};

}  // namespace

bool MakeKeyTile512(const KeyTile& tile, u64* stored, u64* uniform) {
  return MakeKeyTileWith<Vaes512>(tile, stored, uniform);
}

}  // namespace ciphermax
