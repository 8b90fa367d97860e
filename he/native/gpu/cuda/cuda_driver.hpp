// NVIDIA's cards through the driver alone, without the toolkit. Which one to take is up to TypeScript.
#pragma once

#include "../driver.hpp"

namespace ciphermax::gpu::cuda {

struct Card {
  DeviceInfo info;
  double capability, driver_version;
};

// In the driver's order.
std::vector<Card> ListCards(const std::string& library);

// `ptx` was compiled for blocks of `group` threads.
std::unique_ptr<Driver> OpenDriver(const std::string& library, Size index, const std::string& ptx, Size group);

}  // namespace ciphermax::gpu::cuda
