// The steps of cholesky.h for a width known at compile time, fused, with all sums in registers.
#pragma once

#include "equalization/cholesky.h"
#include "equalization/narrow_steps.h"

namespace afdm {

template <class T, int W>
class NarrowBand {
 public:
  // Steps 1 to 4, or steps 2 and 4 if `FromTaps` is off. Returns the loading.
  template <bool FromTaps>
  static Vec<T> Forward(Complex<T>* column, const Complex<T>* r, Complex<T>* z, Vec<T> no) {
    Vec<T> inverse;
    ForwardBlock<FromTaps, 0>(column, r, z, no, inverse);
    return no;
  }

  // Step 5 and Takahashi's recursion.
  static void Backward(const Complex<T>* column, Complex<T>* s, Complex<T>* inverse) {
    Complex<T> sums[W + 1];
    BackwardBlock<0>(column, s, inverse, sums);
    Vec<T> re = column[0].im, im{};
    AFDM_UNROLL
    for (int d = W; d > 0; --d) {
      re -= column[d].re * sums[d].re, im -= column[d].im * sums[d].im;
      inverse[d] = sums[d];
    }
    inverse[0].re = re + im;
  }

 private:
  // The entries of a column go in blocks of equal size, each with its sums in registers.
  static constexpr int kMostSums = kRegisters / 2 - 3;
  static constexpr int kBlocks = W / kMostSums + 1;
  static constexpr int Edge(int block) { return block * (W + 1) / kBlocks; }

  // Entry 0 is real. Its block also has the right-hand side, and sets the loading and the pivot.
  template <bool FromTaps, int Block>
  static AFDM_INLINE void ForwardBlock(Complex<T>* column, const Complex<T>* r, Complex<T>* z,
                                       Vec<T>& loading, Vec<T>& inverse) {
    constexpr int kFirst = Block ? Edge(Block) : 1, kEnd = Edge(Block + 1);
    Complex<T> sums[W + 1] = {}, b{};
    Vec<T> diagonal{};
    if constexpr (FromTaps) {
      AFDM_UNROLL
      for (int l = Edge(Block); l <= W; ++l) {
        const Complex<T>*row = column + l * (W + 1), tap = row[l];
        if (!Block) diagonal = diagonal + tap.re * tap.re + tap.im * tap.im, b.AddConj(tap, r[l]);
        AFDM_UNROLL
        for (int d = kFirst; d < kEnd; ++d)
          if (d <= l) sums[d].AddConj(row[l - d], tap);
        AFDM_FENCE;
      }
    } else {
      if (!Block) diagonal = column[0].re, b = z[0];
      AFDM_UNROLL
      for (int d = kFirst; d < kEnd; ++d) sums[d] = column[d];
    }
    if (!Block) loading = Loading<T>(loading, diagonal), diagonal += loading;
    // The previous column is used last, because the CPU may still be computing its pivot.
    AFDM_UNROLL
    for (int k = W - Edge(Block); k > 0; --k) {
      const Complex<T>*earlier = column - k * (W + 1), factor = earlier[k];
      if (!Block) b.Subtract(factor, z[-k]);
      const Complex<T> weight = factor * earlier[0].re;
      if (!Block) diagonal = diagonal - weight.re * factor.re - weight.im * factor.im;
      AFDM_UNROLL
      for (int d = kFirst; d < kEnd; ++d)
        if (d <= W - k) sums[d].SubtractConj(weight, earlier[k + d]);
      AFDM_FENCE;
    }
    if (!Block) {
      const Vec<T> pivot = Max(diagonal, loading);
      inverse = T(1) / pivot, column[0] = Complex<T>{pivot, inverse}, z[0] = b;
    }
    AFDM_UNROLL
    for (int d = kFirst; d < kEnd; ++d) column[d] = sums[d] * inverse;
    if constexpr (Block + 1 < kBlocks)
      ForwardBlock<FromTaps, Block + 1>(column, r, z, loading, inverse);
  }

  // Block 0 computes the solution instead of entry 0. The newest column is again used last.
  template <int Block>
  static AFDM_INLINE void BackwardBlock(const Complex<T>* column, Complex<T>* s,
                                        const Complex<T>* inverse, Complex<T>* out) {
    constexpr int kFirst = Block ? Edge(Block) : 1, kEnd = Edge(Block + 1);
    Complex<T> sums[W + 1] = {}, x{};
    if (!Block) x = s[0] * column[0].im;
    AFDM_UNROLL
    for (int k = W; k > 0; --k) {
      const Complex<T> factor = column[k];
      if (!Block) x.SubtractConj(factor, s[k]);
      AFDM_UNROLL
      for (int d = kFirst; d < kEnd; ++d) {
        if (d > k) sums[d].Subtract(inverse[k * W + d], factor);
        if (d < k) sums[d].SubtractConj(inverse[d * W + k], factor);
        if (d == k) sums[d] = sums[d] - factor * inverse[k * W + k].re;
      }
      AFDM_FENCE;
    }
    if (!Block) s[0] = x;
    AFDM_UNROLL
    for (int d = kFirst; d < kEnd; ++d) out[d] = sums[d];
    if constexpr (Block + 1 < kBlocks) BackwardBlock<Block + 1>(column, s, inverse, out);
  }
};

template <int W>
constexpr NarrowSteps<float> StepsOfWidth() {
  using Steps = NarrowBand<float, W>;
  NarrowSteps<float> steps{Steps::template Forward<true>, nullptr, Steps::Backward};
  // A folded band has an even width, unless it is full.
  if constexpr (W % 2 == 0) steps.from_psi = Steps::template Forward<false>;
  return steps;
}

}  // namespace afdm

// Exports the steps of one width under the name that NarrowSteps::For looks up.
#define AFDM_EXPORT_STEPS(width) AFDM_EXPORT_STEPS_OF(width)
#define AFDM_EXPORT_STEPS_OF(width) \
  AFDM_EXPORT const afdm::NarrowSteps<float> sionna_afdm_steps_##width = afdm::StepsOfWidth<width>()
