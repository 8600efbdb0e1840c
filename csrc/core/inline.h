#pragma once

// Code shared by several instruction sets must leave no symbol behind, or the linker could hand the
// AVX-512 copy of a function to an older CPU.
#ifdef __CUDACC__
#define PRADA_INLINE __host__ __device__ __forceinline__
#else
#define PRADA_INLINE inline __attribute__((always_inline))
#endif
