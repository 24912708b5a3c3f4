// Finds the steps of narrow_band.h for the width of a band.
//
// Each width is a library of its own, which all kernels share. So a link compiles only the widths
// that it has, and each of them only once.
#pragma once

#include <dlfcn.h>

#include <cstdio>

#include "simd/simd.h"

namespace afdm {

// As in native/units.py. Double precision always takes the general steps.
constexpr Index kWidestNarrowBand = 20;

// A null pointer means that the general steps of cholesky.h are used.
template <class T>
struct NarrowSteps {
  using Forward = Vec<T>(Complex<T>*, const Complex<T>*, Complex<T>*, Vec<T>);
  Forward *from_taps = nullptr, *from_psi = nullptr;
  void (*backward)(const Complex<T>*, Complex<T>*, Complex<T>*) = nullptr;

  static NarrowSteps For(Index width) {
    if (!std::is_same_v<T, float> || width < 1 || width > kWidestNarrowBand) return {};
    char name[32];
    std::snprintf(name, sizeof name, "sionna_afdm_steps_%d", int(width));
    const void* steps = dlsym(RTLD_DEFAULT, name);
    Require(steps, "the steps for the width of this band are not loaded");
    return *static_cast<const NarrowSteps*>(steps);
  }
};

}  // namespace afdm
