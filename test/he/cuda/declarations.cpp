// Compiles only if our declarations of the driver's calls and constants are those of NVIDIA's header.
#include <cuda.h>

#include <string_view>

#include API_HEADER

namespace ciphermax::gpu::cuda {

// The header's type, with its enumerations as the integers that they are.
template <class T, bool = std::is_enum_v<T>>
struct Plain {
  using Type = T;
};
template <class T>
struct Plain<T, true> {
  using Type = std::underlying_type_t<T>;
};
template <class T>
struct Plain<T*, false> {
  using Type = typename Plain<T>::Type*;
};
template <class Returned, class... Parameters>
struct Plain<Returned(Parameters...), false> {
  using Type = typename Plain<Returned>::Type(typename Plain<Parameters>::Type...);
};

#define TEXT_OF(symbol) #symbol
// The header turns an outdated name into the current one, while the library still has the outdated call under it.
#define CHECK_CALL(name, symbol, ...)                                                                    \
  static_assert(std::is_same_v<Plain<decltype(symbol)>::Type, Result(__VA_ARGS__)>, #symbol " differs"); \
  static_assert(std::string_view(#symbol) == TEXT_OF(symbol), #symbol " is outdated");
CIPHERMAX_CUDA_CALLS(CHECK_CALL)

#define CHECK_CONSTANT(name, theirs, value) static_assert(name == theirs, #theirs " differs");
CIPHERMAX_CUDA_CONSTANTS(CHECK_CONSTANT)

}  // namespace ciphermax::gpu::cuda
