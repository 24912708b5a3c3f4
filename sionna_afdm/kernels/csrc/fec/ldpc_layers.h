// The messages of layered sum-product decoding, and one iteration over the rows.
//
// The check rule is a [+] b = min(a, b) - c(|a - b|) + c(a + b) on magnitudes. Its correction
// c(x) = log(1 + exp(-x)) is the parabola (K - x)^2 / 4K up to K = 4 log 2, which has the right
// value and slope at 0.
#pragma once

#include "fec/ldpc_units.h"

namespace afdm {

AFDM_INLINE Shorts Min(Shorts a, Shorts b) { return a < b ? a : b; }

AFDM_INLINE Shorts BoxPlus(Shorts a, Shorts b) {
  const Shorts small = Min(a, b), room = kKnee - Max(a, b);
  const Shorts u = Max(room + small, Shorts{}), v = Max(room - small, Shorts{});
  return small - (((u - v) * (u + v) + Short(2 * kKnee)) >> 9);
}

class Layers {
 public:
  explicit Layers(const LiftedCode& code)
      : word(code),
        code_(code),
        chunks_(code.Chunks()),
        messages_(NumEdges() * chunks_),
        inputs_(Widest() * chunks_),
        old_messages_(Widest() * chunks_),
        sizes_(Widest()),
        before_(Widest()),
        rest_(code.columns) {
    PlanRotations();
    for (int i = 0; i < kShorts; ++i)
      last_lanes_[i] = (chunks_ - 1) * kShorts + i < code_.z ? -1 : 0;
  }

  Word word;

  // Returns whether any message changed. Usually the first row already shows a change.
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

  // One iteration for a code of one chunk, in which the `fresh` lanes have no messages yet. The
  // result is nonzero in the lanes whose messages changed.
  Shorts IterateOneChunk(Shorts fresh) {
    Shorts changes{}, *messages = &messages_[0], *inputs = &inputs_[0], *old = &old_messages_[0];
    const Access* edges = edges_.data();
    for (const auto& row : code_.rows) {
      const Index degree = row.size();
      for (Index e = 0; e < degree; ++e)
        old[e] = messages[e] & ~fresh, inputs[e] = Load(edges[e].column + edges[e].later) - old[e];
      UpdateChecks(edges, degree, 0, inputs, messages);
      for (Index e = 0; e < degree; ++e) changes |= messages[e] ^ old[e];
      edges += degree, messages += degree;
    }
    return changes;
  }

  // -1 in the lanes where any row's check fails.
  Shorts FailedChecksOfOneChunk() const {
    Shorts failed{};
    const Access* edge = edges_.data();
    for (const auto& row : code_.rows) {
      Shorts signs{};
      for (std::size_t e = 0; e < row.size(); ++e, ++edge)
        signs ^= Load(edge->column + edge->resting);
      failed |= signs;
    }
    return failed >> 15;
  }

  // Between iterations, copy i of the column stands at i - Rotation(column).
  int Rotation(Index column) const { return rest_[column]; }

  void ToFlat(Index count) {
    for (Index c = 0; c < count; ++c) word.ColumnToFlat(c, (code_.z - rest_[c]) % code_.z);
  }

 private:
  // A column is written back with the rotation that its row needed, so each edge has its own
  // offsets.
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
        edges_.push_back({word.Column(e.column), (e.shift - rest_[e.column] + z) % z, 0, 0});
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

  // These two functions are not inlined, so that they take no registers from the loop over the
  // rows.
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

  // Each edge gets the [+] of all other edges, as the [+] of the edges before it and those after
  // it.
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

  const LiftedCode& code_;
  const Index chunks_;
  Reals<Short> messages_, inputs_, old_messages_, sizes_, before_;
  std::vector<int> rest_;  // Each column's rotation after an iteration.
  std::vector<Access> edges_;
  Shorts last_lanes_;
};

}  // namespace afdm
