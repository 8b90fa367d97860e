// The arithmetic on plain doubles, as he/ring/addon.ts describes it.
#pragma once

#include "arguments.hpp"

namespace ciphermax {

void ExportFloatKernels(Napi::Env env, Napi::Object exports);

}  // namespace ciphermax
