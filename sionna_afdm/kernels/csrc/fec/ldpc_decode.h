// Layered sum-product decoding in 16-bit integers.
//
// The check rule is a [+] b = min(a, b) - c(|a - b|) + c(a + b) on magnitudes. Its correction
// c(x) = log(1 + exp(-x)) is the parabola (K - x)^2 / 4K up to K = 4 log 2, which has the right
// value and slope at 0.
//
// Weak messages round to zero, so a word whose LLRs are too small gets a second attempt with larger
// ones. portable/ldpc.py says when.
#pragma once

#include "fec/ldpc_scale.h"

namespace afdm {

AFDM_INLINE Shorts Min(Shorts a, Shorts b) { return a < b ? a : b; }

AFDM_INLINE Shorts BoxPlus(Shorts a, Shorts b) {
  const Shorts small = Min(a, b), room = kKnee - Max(a, b);
  const Shorts u = Max(room + small, Shorts{}), v = Max(room - small, Shorts{});
  return small - (((u - v) * (u + v) + Short(2 * kKnee)) >> 9);
}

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
        : job_(job),
          code_(job.code),
          chunks_(code_.Chunks()),
          word_(code_),
          messages_(NumEdges() * chunks_),
          inputs_(Widest() * chunks_),
          old_messages_(Widest() * chunks_),
          sizes_(Widest()),
          before_(Widest()),
          rest_(code_.columns) {
      PlanRotations();
      for (int i = 0; i < kShorts; ++i)
        last_lanes_[i] = (chunks_ - 1) * kShorts + i < code_.z ? -1 : 0;
    }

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

    // A column is written back rotated as its row needed it, so each edge has its own offsets.
    struct Access {
      Short* column;
      int first, later, resting;  // in the first iteration, in the others, and between them
    };

    Index NumEdges() const {
      Index count = 0;
      for (const auto& row : code_.rows) count += row.size();
      return count;
    }

    Index Widest() const {
      std::size_t widest = 0;
      for (const auto& row : code_.rows) widest = std::max(widest, row.size());
      return widest;
    }

    void PlanRotations() {
      const int z = code_.z;
      for (const auto& row : code_.rows)
        for (const Edge& e : row) {
          edges_.push_back({word_.Column(e.column), (e.shift - rest_[e.column] + z) % z, 0, 0});
          rest_[e.column] = e.shift;
        }
      std::vector<int> current = rest_;
      Access* access = edges_.data();
      for (const auto& row : code_.rows)
        for (const Edge& e : row) {
          access->later = (e.shift - current[e.column] + z) % z;
          access++->resting = (e.shift - rest_[e.column] + z) % z;
          current[e.column] = e.shift;
        }
    }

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
        const bool has_changed = k ? Iterate<false>() : Iterate<true>();
        const bool valid = HasZeroSyndrome();
        if (valid || !has_changed) return {valid, num_iter - 1 - k};
      }
      return {false, 0};
    }

    bool Confirms(const T* llr, T gain) {
      const Index n = code_.n;
      std::vector<Short> posterior(n), given(n), rescaled(n);
      ToFlat(code_.columns);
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

    // Returns whether any message changed. Mostly the first row settles that.
    template <bool First>
    bool Iterate() {
      bool has_changed = false;
      const Access* edges = edges_.data();
      Shorts* messages = &messages_[0];
      for (const auto& row : code_.rows) {
        const Index degree = row.size();
        Shorts* inputs = &inputs_[0];
        for (Index chunk = 0; chunk < chunks_; ++chunk)
          for (Index e = 0; e < degree; ++e) {
            const Shorts total =
                Load(edges[e].column + (First ? edges[e].first : edges[e].later) + chunk * kShorts);
            inputs[chunk * degree + e] = First ? total : total - messages[chunk * degree + e];
          }
        if (!has_changed) KeepOld(First ? nullptr : messages, degree);
        for (Index chunk = chunks_ - 1; chunk >= 0; --chunk)
          UpdateChecks(edges, degree, chunk, inputs + chunk * degree, messages + chunk * degree);
        has_changed = has_changed || DifferFromOld(messages, degree);
        edges += degree, messages += degree * chunks_;
      }
      return has_changed;
    }

    // These two stay out of line, so that they take no registers from the rows' loop.
    __attribute__((noinline)) void KeepOld(const Shorts* messages, Index degree) {
      for (Index i = 0; i < degree * chunks_; ++i)
        old_messages_[i] = messages ? messages[i] : Shorts{};
    }

    __attribute__((noinline)) bool DifferFromOld(const Shorts* messages, Index degree) const {
      Shorts changes{};
      for (Index i = degree * (chunks_ - 1); i < degree * chunks_; ++i)
        changes |= messages[i] ^ old_messages_[i];
      changes &= last_lanes_;
      for (Index i = 0; i < degree * (chunks_ - 1); ++i) changes |= messages[i] ^ old_messages_[i];
      return Any((Vec<std::int64_t>)changes);
    }

    // Each edge gets the [+] of all the others: of those before it, and of those after it.
    AFDM_INLINE void UpdateChecks(const Access* edges, Index degree, Index chunk,
                                  const Shorts* inputs, Shorts* messages) {
      Shorts signs{}, running{}, *sizes = &sizes_[0], *before = &before_[0];
      const Index z = code_.z;
      for (Index e = 0; e < degree; ++e) {
        const Shorts input = inputs[e],
                     size = Min(input < 0 ? -input : input, Splat(kLargestMessage));
        signs ^= input, sizes[e] = size, before[e] = running;
        if (e + 1 < degree) running = e ? BoxPlus(running, size) : size;
      }
      const auto send = [&](Index e, Shorts size) {
        const Shorts message = (signs ^ inputs[e]) < 0 ? -size : size, total = inputs[e] + message;
        Short* target = edges[e].column + chunk * kShorts;
        messages[e] = message, Store(target, total), Store(target + z, total);
      };
      send(degree - 1, running);
      running = sizes[degree - 1];
      for (Index e = degree - 2; e > 0; --e) {
        send(e, BoxPlus(before[e], running));
        running = BoxPlus(running, sizes[e]);
      }
      send(0, running);
    }

    bool HasZeroSyndrome() const {
      const Access* edges = edges_.data();
      for (const auto& row : code_.rows) {
        Shorts failed{};
        for (Index chunk = 0; chunk < chunks_; ++chunk) {
          Shorts signs{};
          for (std::size_t e = 0; e < row.size(); ++e)
            signs ^= Load(edges[e].column + edges[e].resting + chunk * kShorts);
          failed |= chunk + 1 < chunks_ ? signs : signs & last_lanes_;
        }
        if (Any((Vec<std::int64_t>)(failed >> 15))) return false;
        edges += row.size();
      }
      return true;
    }

    void ToFlat(Index count) {
      for (Index c = 0; c < count; ++c) word_.ColumnToFlat(c, (code_.z - rest_[c]) % code_.z);
    }

    // `unit` is the LLR that 1 stands for, so the outputs have the scale of the input.
    void Write(Index b, bool valid, T unit) {
      job_.valid[b] = valid;
      ToFlat(job_.codeword ? code_.columns : code_.info_columns);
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
    const Index chunks_;
    Word word_;
    Reals<Short> messages_, inputs_, old_messages_, sizes_, before_;
    std::vector<int> rest_;  // Each column's rotation after an iteration.
    std::vector<Access> edges_;
    Shorts last_lanes_;
  };
};

}  // namespace afdm
