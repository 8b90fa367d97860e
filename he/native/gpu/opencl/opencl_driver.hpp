#pragma once

#include "platform.hpp"

namespace ciphermax::gpu::opencl {

// `program` was compiled for work-groups of `group`.
std::unique_ptr<Driver> OpenDriver(const std::string& library, Size index, const Binary& program, Size group);

}  // namespace ciphermax::gpu::opencl
