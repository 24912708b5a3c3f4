// Layered sum-product decoding in 16-bit integers.
//
// Weak messages round to zero, so a word whose LLRs are too small gets a second attempt with larger
// LLRs. portable/ldpc.py states the conditions.
#pragma once

#include <optional>

#include "fec/ldpc_packed.h"
#include "fec/ldpc_scale.h"

namespace afdm {

template <class T>
struct LdpcDecodeJob {
  Index batch;
  LiftedCode code;
  Index num_iter;
  bool hard;
  const T* llr;
  T *info, *codeword, *valid;  // The codeword's LLRs are optional.

  bool IsPacked() const { return PackedWords::NumSlots(code) > 1; }
  Index WordsPerItem() const { return IsPacked() ? 16 * PackedWords::NumSlots(code) : 4; }
  Index NumItems() const { return (batch + WordsPerItem() - 1) / WordsPerItem(); }

  class Worker {
   public:
    explicit Worker(const LdpcDecodeJob& job)
        : job_(job), code_(job.code), layers_(code_), word_(layers_.word) {
      if (job.IsPacked()) packed_.emplace(code_);
    }

    void Run(Index item) {
      const Index first = item * job_.WordsPerItem();
      const Index last = std::min(job_.batch, first + job_.WordsPerItem());
      if (packed_) return DecodePacked(first, last);
      for (Index b = first; b < last; ++b) {
        const Outcome outcome = Attempt(job_.llr + b * code_.n, kPlainGain, job_.num_iter);
        layers_.ToFlat(NumWritten()), Finish(b, outcome);
      }
    }

   private:
    static constexpr T kPlainGain = kUnitsPerLlr;

    struct Outcome {
      bool valid;
      Index iterations_left;
    };

    // The columns that the outputs come from.
    Index NumWritten() const { return job_.codeword ? code_.columns : code_.info_columns; }

    // Runs the first attempts of the words from `next` to `last`. Each stops as in Attempt.
    void DecodePacked(Index next, Index last) {
      struct Slot {
        Index word = -1, iterations_left;
      };
      std::vector<Slot> slots(PackedWords::NumSlots(code_));
      for (Index open = last - next; open > 0;) {
        for (std::size_t g = 0; g < slots.size() && next < last; ++g) {
          if (slots[g].word >= 0) continue;
          Read(job_.llr + next * code_.n, kPlainGain), packed_->Put(g, word_.Flat());
          slots[g] = {next++, job_.num_iter};
        }
        packed_->Iterate();
        for (std::size_t g = 0; g < slots.size(); ++g) {
          if (slots[g].word < 0) continue;
          const Outcome outcome{packed_->IsValid(g), --slots[g].iterations_left};
          if (!outcome.valid && outcome.iterations_left && packed_->HasChanged(g)) continue;
          packed_->Get(g, NumWritten(), word_.Flat());
          Finish(std::exchange(slots[g].word, -1), outcome), --open;
        }
      }
    }

    // Writes the first attempt's bits, which must be in word_.Flat(), and makes a second attempt if
    // one is needed.
    void Finish(Index b, Outcome first) {
      const T* llr = job_.llr + b * code_.n;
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
      layers_.ToFlat(NumWritten()), Write(b, valid, 1 / gain);
      if (job_.codeword && !job_.hard) RestoreClipped(llr, job_.codeword + b * code_.n, gain);
    }

    // Restores the given LLR where it was clipped because of the gain, and so came out smaller.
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

    // Decodes until it finds a codeword, or until an iteration changes nothing. No later iteration
    // would change anything then.
    Outcome Attempt(const T* llr, T gain, Index num_iter) {
      Read(llr, gain), word_.FlatToColumns(code_.columns);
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
    }

    // `unit` is the LLR that the integer 1 stands for, so the outputs have the scale of the input.
    void Write(Index b, bool valid, T unit) {
      job_.valid[b] = valid;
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
    std::optional<PackedWords> packed_;
  };
};

}  // namespace afdm
