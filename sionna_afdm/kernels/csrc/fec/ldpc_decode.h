// Layered sum-product decoding in 16-bit integers.
//
// Weak messages round to zero, so a word whose LLRs are too small gets a second attempt with larger
// ones. portable/ldpc.py says when.
#pragma once

#include "fec/ldpc_layers.h"
#include "fec/ldpc_scale.h"

namespace afdm {

template <class T>
struct LdpcDecodeJob {
  static constexpr Index kPerItem = 4;
  Index batch;
  LiftedCode code;
  Index num_iter;
  bool hard;
  const T* llr;
  T *info, *codeword, *valid;  // The codeword's LLRs are optional.

  Index NumItems() const { return (batch + kPerItem - 1) / kPerItem; }

  class Worker {
   public:
    explicit Worker(const LdpcDecodeJob& job)
        : job_(job), code_(job.code), layers_(code_), word_(layers_.word) {}

    void Run(Index item) {
      for (Index b = item * kPerItem; b < std::min(job_.batch, (item + 1) * kPerItem); ++b)
        Decode(b);
    }

   private:
    static constexpr T kPlainGain = kUnitsPerLlr;

    struct Outcome {
      bool valid;
      Index iterations_left;
    };

    void Decode(Index b) {
      const T* llr = job_.llr + b * code_.n;
      const Outcome first = Attempt(llr, kPlainGain, job_.num_iter);
      Write(b, first.valid, T(1 / kUnitsPerLlr));
      const bool underflows = Underflows(llr, code_.n);
      if (first.valid && !underflows) return;
      const Rescaling<T> rescaling = FindRescaling(llr, code_.k, code_.n);
      const T gain = rescaling.gain;
      const bool is_sure = underflows || rescaling.is_sure;
      const bool is_likely = underflows || rescaling.is_likely;
      const Index num_iter = is_likely ? job_.num_iter : 3 * first.iterations_left / 4;
      if (gain == 0 || num_iter < 1) return;
      const bool valid = Attempt(llr, gain, num_iter).valid;
      if (!is_sure && !(valid && Confirms(llr, gain))) return;
      if (!valid) Attempt(llr, gain, 1);
      Write(b, valid, 1 / gain);
      if (job_.codeword && !job_.hard) RestoreClipped(llr, job_.codeword + b * code_.n, gain);
    }

    // An LLR that the gain took beyond the largest message must not come out smaller for that.
    void RestoreClipped(const T* llr, T* posterior, T gain) const {
      const T largest = kLargestMessage / kUnitsPerLlr;
      for (Index i = 0; i < code_.n; ++i) {
        const T given = std::clamp(llr[i], -largest, largest);
        const bool was_clipped = std::abs(given) * gain > kLargestMessage;
        const bool agrees = (given > 0) == (posterior[i] > 0);
        const bool has_shrunk = std::abs(posterior[i]) < std::abs(given);
        if (was_clipped && agrees && has_shrunk) posterior[i] = given;
      }
    }

    // It ends at a codeword, or when an iteration changes nothing, as no later one would.
    Outcome Attempt(const T* llr, T gain, Index num_iter) {
      Read(llr, gain);
      for (Index k = 0; k < num_iter; ++k) {
        const bool has_changed = k ? layers_.Iterate<false>() : layers_.Iterate<true>();
        const bool valid = layers_.HasZeroSyndrome();
        if (valid || !has_changed) return {valid, num_iter - 1 - k};
      }
      return {false, 0};
    }

    bool Confirms(const T* llr, T gain) {
      const Index n = code_.n;
      std::vector<Short> posterior(n), given(n), rescaled(n);
      layers_.ToFlat(code_.columns);
      word_.WriteSent(posterior.data(),
                      [](const Short* in, Short* out, Index size) { std::copy_n(in, size, out); });
      ToShorts(llr, given.data(), n, [](Vec<T> x) { return ToUnits(x, kPlainGain); });
      ToShorts(llr, rescaled.data(), n, [&](Vec<T> x) { return ToUnits(x, gain); });
      return ConfirmsRescaling(posterior.data(), given.data(), rescaled.data(), code_.k, n);
    }

    void Read(const T* llr, T gain) {
      Ints<T> is_nan{};
      word_.ReadSent(llr, [&](const T* in, Short* out, Index count) {
        ToShorts(in, out, count, [&](Vec<T> x) {
          is_nan |= x != x;
          return ToUnits(x, gain);
        });
      });
      Require(!Any(is_nan),
              "the decoder's LLRs hold NaN. Look for non-finite values in the samples, the taps or "
              "a part of yours.");
      Short *flat = word_.Flat(), *parity = flat + code_.info_columns * code_.z;
      std::fill(flat, flat + 2 * code_.z, 0);
      std::fill(flat + code_.k, parity, 2 * kLargestMessage);
      std::fill(parity + code_.n + 2 * code_.z - code_.k, flat + code_.columns * code_.z, 0);
      word_.FlatToColumns(code_.columns);
    }

    // `unit` is the LLR that 1 stands for, so the outputs have the scale of the input.
    void Write(Index b, bool valid, T unit) {
      job_.valid[b] = valid;
      layers_.ToFlat(job_.codeword ? code_.columns : code_.info_columns);
      const auto convert = [&](const Short* in, T* out, Index size) {
        if (job_.hard)
          return FromShorts(in, out, size,
                            [](Vec<T> x) { return x < T(0) ? Splat(T(1)) : Vec<T>{}; });
        FromShorts(in, out, size, [&](Vec<T> x) { return x * -unit; });
      };
      convert(word_.Flat(), job_.info + b * code_.k, code_.k);
      if (job_.codeword) word_.WriteSent(job_.codeword + b * code_.n, convert);
    }

    const LdpcDecodeJob& job_;
    const LiftedCode& code_;
    Layers layers_;
    Word& word_;
  };
};

}  // namespace afdm
