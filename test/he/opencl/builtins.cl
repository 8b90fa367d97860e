// What a vendor's library would supply, for compiling the kernels without one. Left as calls, these would need a stack.
#define BUILTIN __attribute__((overloadable, always_inline))

#ifdef __AMDGCN__
#define LOCAL_ID(axis) __builtin_amdgcn_workitem_id_##axis()
#define GROUP_ID(axis) __builtin_amdgcn_workgroup_id_##axis()
#define LOCAL_SIZE(axis) __builtin_amdgcn_workgroup_size_##axis()
#define GLOBAL_SIZE(axis) __builtin_amdgcn_grid_size_##axis()
#define BARRIER() __builtin_amdgcn_s_barrier()
#else
#define LOCAL_ID(axis) __nvvm_read_ptx_sreg_tid_##axis()
#define GROUP_ID(axis) __nvvm_read_ptx_sreg_ctaid_##axis()
#define LOCAL_SIZE(axis) __nvvm_read_ptx_sreg_ntid_##axis()
#define GLOBAL_SIZE(axis) (__nvvm_read_ptx_sreg_nctaid_##axis() * LOCAL_SIZE(axis))
#define BARRIER() __syncthreads()
#endif
#define ALONG(dimension, QUERY) (dimension == 0 ? QUERY(x) : dimension == 1 ? QUERY(y) : QUERY(z))

BUILTIN size_t get_local_id(uint dimension) { return ALONG(dimension, LOCAL_ID); }
BUILTIN size_t get_group_id(uint dimension) { return ALONG(dimension, GROUP_ID); }
BUILTIN size_t get_global_size(uint dimension) { return ALONG(dimension, GLOBAL_SIZE); }
BUILTIN size_t get_global_id(uint dimension) {
  return get_group_id(dimension) * ALONG(dimension, LOCAL_SIZE) + get_local_id(dimension);
}
BUILTIN void barrier(cl_mem_fence_flags flags) { BARRIER(); }
BUILTIN uint bitselect(uint a, uint b, uint mask) { return (a & ~mask) | (b & mask); }
BUILTIN uint rotate(uint x, uint bits) { return __builtin_rotateleft32(x, bits); }
BUILTIN uint min(uint a, uint b) { return a < b ? a : b; }
BUILTIN ulong min(ulong a, ulong b) { return a < b ? a : b; }
BUILTIN ulong mul_hi(ulong a, ulong b) { return (ulong)(((unsigned __int128)a * b) >> 64); }
BUILTIN double fma(double a, double b, double c) { return __builtin_fma(a, b, c); }
BUILTIN double rint(double x) { return __builtin_rint(x); }
