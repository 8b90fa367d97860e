// Chooses kernels by instruction set and prime width.
#pragma once

#include <string>
#include <vector>

#include "key_tile.hpp"

namespace ciphermax {

// The paths that this processor can run, fastest first.
std::vector<std::string> AvailablePaths();

// The fastest kernels on an available path for residues of `bits` bits.
const Kernels& KernelsFor(const std::string& path, int bits);

// Null where OpenSSL has to expand seeds.
MakeKeyTile* KeyTilesFor(const std::string& path);

}  // namespace ciphermax
