// A translated kernel, as the stand-in driver finds it.
#pragma once

struct Dimensions {
  unsigned x, y, z;
};

struct Kernel {
  unsigned char argument_bytes[16];  // Zero after the last.
  unsigned most_threads, shared_bytes;
  // False if the threads of the block wait at different barriers.
  bool (*run_block)(void** arguments, Dimensions block, Dimensions grid, unsigned threads);
};
