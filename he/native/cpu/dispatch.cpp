#include "dispatch.hpp"

#ifdef __x86_64__
#include <cpuid.h>
#endif

namespace ciphermax {

std::vector<std::string> AvailablePaths() {
  std::vector<std::string> paths;
#ifdef __x86_64__
  const bool avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
  const bool avx512 = avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512dq");
  if (avx512 && __builtin_cpu_supports("avx512ifma")) paths.emplace_back("avx512-ifma");
  // Without IFMA, doubles in four lanes beat emulated products in eight.
  if (avx2) paths.emplace_back("avx2");
  if (avx512) paths.emplace_back("avx512");
#endif
  paths.emplace_back("portable");
  return paths;
}

const Kernels& KernelsFor([[maybe_unused]] const std::string& path, [[maybe_unused]] int bits) {
#ifdef __x86_64__
  if (path == "avx512-ifma") return bits <= 48 ? kIfma48 : bits <= 50 ? kIfma50 : kAvx512For60;
  if (path == "avx512") return kAvx512For60;
  if (path == "avx2" && bits <= 50) return bits <= 48 ? kAvx2For48 : kAvx2For50;
#endif
  return kPortable60;
}

MakeKeyTile* KeyTilesFor([[maybe_unused]] const std::string& path) {
#ifdef __x86_64__
  // Few compilers know vector AES by name.
  u32 a = 0, b = 0, c = 0, d = 0;
  if (__get_cpuid_count(7, 0, &a, &b, &c, &d) == 0 || (c & bit_VAES) == 0) return nullptr;
  if (path == "avx512-ifma" && (c & bit_AVX512VBMI) != 0) return MakeKeyTile512;
  if (path == "avx2") return MakeKeyTile256;
#endif
  return nullptr;
}

}  // namespace ciphermax
