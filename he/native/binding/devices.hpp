// Opens a back end from the options that TypeScript gives, and lists the ones there are.
#pragma once

#include "arguments.hpp"

namespace ciphermax {

std::unique_ptr<Backend> OpenBackend(RingSpec ring, const Napi::Object& options);

void ExportDeviceLists(Napi::Env env, Napi::Object exports);

}  // namespace ciphermax
