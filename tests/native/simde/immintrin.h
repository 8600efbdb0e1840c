// Stands in for the compiler's header, so that the AVX-512 target runs on a CPU without AVX-512.
#pragma once
#include_next <immintrin.h>
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512/fmadd.h>
#include <simde/x86/avx512/fmsub.h>
#include <simde/x86/avx512/fnmadd.h>
#include <simde/x86/avx512/max.h>
#include <simde/x86/avx512/min.h>
#include <simde/x86/avx512/set1.h>

// Debian's SIMDe lacks this one.
#define _mm512_maskz_rcp14_ps(mask, x) ((1 + 0x1p-14f) / (x))  // as wrong as it may be
