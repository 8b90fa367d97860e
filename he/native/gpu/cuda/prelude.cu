// As much of OpenCL C as the kernels use, so that they compile as CUDA. common.cl has the few declarations that differ.
#define __OPENCL_VERSION__ 120
typedef unsigned char uchar;
typedef unsigned short ushort;
typedef unsigned int uint;
typedef unsigned long ulong;

#define ALONG(vector) (dimension == 0 ? (vector).x : dimension == 1 ? (vector).y : (vector).z)
inline uint get_local_id(int dimension) { return ALONG(threadIdx); }
inline uint get_group_id(int dimension) { return ALONG(blockIdx); }
inline uint get_num_groups(int dimension) { return ALONG(gridDim); }
inline uint get_global_id(int dimension) { return ALONG(blockIdx) * ALONG(blockDim) + ALONG(threadIdx); }
inline uint get_global_size(int dimension) { return ALONG(gridDim) * ALONG(blockDim); }

inline ulong mul_hi(ulong a, ulong b) { return __umul64hi(a, b); }
inline long mul_hi(long a, long b) { return __mul64hi(a, b); }
inline uint mul_hi(uint a, uint b) { return __umulhi(a, b); }
inline uint bitselect(uint a, uint b, uint mask) { return (a & ~mask) | (b & mask); }
inline uint rotate(uint x, uint bits) { return __funnelshift_l(x, x, bits); }
inline uint clz(uint x) { return __clz(x); }
inline ulong clz(ulong x) { return __clzll(x); }
inline double as_double(ulong bits) { return __longlong_as_double(bits); }
inline float as_float(uint bits) { return __uint_as_float(bits); }
inline ulong as_ulong(double x) { return __double_as_longlong(x); }

#define barrier(fence) __syncthreads()
#define restrict __restrict__
