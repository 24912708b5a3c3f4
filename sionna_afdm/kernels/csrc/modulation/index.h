// Index modulation: only some positions of a group carry a point, and the choice of those positions
// (the pattern) carries bits. Each lane holds one group. Given the pattern, the points are
// independent. So the cost grows with the sum of the numbers of patterns and points, not with their
// product.
#pragma once

#include <vector>

#include "simd/elementary.h"
#include "simd/lanes.h"

namespace afdm {

struct IndexPatterns {
  int group_size, num_active, index_bits, point_bits;
  const std::int32_t* positions;  // [2^index_bits, num_active]

  int Count() const { return 1 << index_bits; }
  int NumPoints() const { return 1 << point_bits; }
  int NumBits() const { return index_bits + num_active * point_bits; }
  int Position(int pattern, int slot) const { return positions[pattern * num_active + slot]; }
};

template <class T>
struct IndexMapJob {
  static constexpr Index kPerItem = 2048;
  Index size;
  IndexPatterns patterns;
  const T* bits;  // [size, NumBits()]
  const std::complex<T>* points;
  std::complex<T>* x;  // [size, group_size]

  Index NumItems() const { return (size + kPerItem - 1) / kPerItem; }

  struct Worker {
    const IndexMapJob& job;

    static int Read(const T*& bits, int count) {
      int label = 0;
      for (int k = 0; k < count; ++k) label = 2 * label + (*bits++ != 0);
      return label;
    }

    void Run(Index item) const {
      const IndexPatterns in = job.patterns;
      const Index first = item * kPerItem, end = std::min(job.size, first + kPerItem);
      const T* bits = job.bits + first * in.NumBits();
      std::fill(job.x + first * in.group_size, job.x + end * in.group_size, std::complex<T>{});
      for (Index g = first; g < end; ++g) {
        const int pattern = Read(bits, in.index_bits);
        std::complex<T>* group = job.x + g * in.group_size;
        for (int slot = 0; slot < in.num_active; ++slot)
          group[in.Position(pattern, slot)] = job.points[Read(bits, in.point_bits)];
      }
    }
  };
};

template <class T>
struct NoisyGroups {
  static constexpr Index kPerItem = 1024;
  Index size;
  IndexPatterns patterns;
  const std::complex<T>*y, *points;  // y is [size, group_size]
  const T *no, *prior;               // The prior is [size, NumBits()], or null.

  Index NumItems() const { return (size + kPerItem - 1) / kPerItem; }
};

// The log-probabilities of one run of groups. Slot j is the j-th active position of a pattern, and
// a cell is a pair of a position and a slot. Without a prior, all slots are alike and share their
// cells.
template <class T>
class GroupLogits {
 public:
  GroupLogits(const NoisyGroups<T>& groups, bool maxlog)
      : in_(groups),
        p_(groups.patterns),
        maxlog_(maxlog),
        slots_(groups.prior ? p_.num_active : 1),
        of_points_(NumCells() * p_.NumPoints()),
        of_cells_(NumCells()),
        of_patterns_(p_.Count()),
        prior_(p_.NumBits()) {}

  int NumCells() const { return p_.group_size * slots_; }
  int Cell(int pattern, int slot) const {
    return p_.Position(pattern, slot) * slots_ + (slots_ > 1 ? slot : 0);
  }
  const Vec<T>* OfPoints(int cell) const { return &of_points_[cell * p_.NumPoints()]; }
  Vec<T> OfCell(int cell) const { return of_cells_[cell]; }
  const Vec<T>* OfPatterns() const { return of_patterns_.data(); }

  // log sum exp(term(i)) over i < count.
  template <class Term>
  AFDM_INLINE Vec<T> Combine(int count, Term term) const {
    Vec<T> best = term(0), sum{};
    for (int i = 1; i < count; ++i) best = Max(best, term(i));
    if (maxlog_ || count == 1) return best;
    for (int i = 0; i < count; ++i) sum += Exp<T>(term(i) - best);
    return best + Log<T>(sum);
  }

  // Calls visit(first group, count) after loading each run of a work item.
  template <class Visit>
  AFDM_INLINE void ForEachRun(Index item, Visit visit) {
    const Index end = std::min(in_.size, (item + 1) * in_.kPerItem);
    Vec<T> zeros{};  // Zero times a number is zero, unless the number is not finite.
    for (Index g = item * in_.kPerItem; g < end; g += kLanes<T>) {
      const int count = std::min<Index>(kLanes<T>, end - g);
      zeros += Load(g, count);
      visit(g, count);
    }
    Require(!Any(zeros != T(0)),
            "the symbols to decide, or their variances, hold NaN or infinity. Look for non-finite "
            "values in the samples, the taps or a part of yours.");
  }

 private:
  static AFDM_INLINE Vec<T> Column(const T* first, Index step, int count) {
    Vec<T> v = Splat(first[0]);
    for (int lane = 1; lane < count; ++lane) v[lane] = first[lane * step];
    return v;
  }

  // The log-prior of this label, from the `count` bits from `first` on, relative to the most likely
  // label. It is never positive.
  AFDM_INLINE Vec<T> Penalty(int first, int count, int label) const {
    Vec<T> sum{};
    for (int k = 0; in_.prior && k < count; ++k) {
      const Vec<T> llr = prior_[first + k];
      sum -= Max(label >> (count - 1 - k) & 1 ? -llr : llr, Vec<T>{});
    }
    return sum;
  }

  AFDM_INLINE Vec<T> Load(Index g, int count) {
    const int n = p_.group_size, m = p_.point_bits;
    Vec<T> zeros{};
    for (int k = 0; in_.prior && k < p_.NumBits(); ++k) {
      const Vec<T> llr = Column(in_.prior + g * p_.NumBits() + k, p_.NumBits(), count);
      const Vec<T> limit = Splat(T(1) / kTiny<T>);  // Known bits may come as infinite LLRs.
      prior_[k] = llr > limit ? limit : llr < -limit ? -limit : llr;
      zeros += prior_[k] * T(0);
    }
    for (int i = 0; i < n; ++i) {
      const T* parts = reinterpret_cast<const T*>(in_.y + g * n + i);
      const Vec<T> re = Column(parts, 2 * n, count), im = Column(parts + 1, 2 * n, count);
      const Vec<T> precision = T(1) / Max(Column(in_.no + g * n + i, n, count), Splat(kTiny<T>));
      zeros += (re + im + precision) * T(0);
      for (int slot = 0; slot < slots_; ++slot) {
        Vec<T>* logits = &of_points_[(i * slots_ + slot) * p_.NumPoints()];
        for (int k = 0; k < p_.NumPoints(); ++k) {
          const T a = in_.points[k].real(), b = in_.points[k].imag();
          logits[k] = (re * (2 * a) + im * (2 * b) - (a * a + b * b)) * precision +
                      Penalty(p_.index_bits + slot * m, m, k);
        }
        of_cells_[i * slots_ + slot] = Combine(p_.NumPoints(), [&](int k) { return logits[k]; });
      }
    }
    for (int c = 0; c < p_.Count(); ++c) {
      of_patterns_[c] = Penalty(0, p_.index_bits, c);
      for (int slot = 0; slot < p_.num_active; ++slot) of_patterns_[c] += of_cells_[Cell(c, slot)];
    }
    return zeros;
  }

  const NoisyGroups<T> in_;
  const IndexPatterns p_;
  const bool maxlog_;
  const int slots_;
  std::vector<Vec<T>> of_points_, of_cells_, of_patterns_, prior_;
};

template <class T>
struct IndexDemapJob {
  NoisyGroups<T> groups;
  bool hard;  // The bits of the most likely group, in place of LLRs.
  T* llr;     // [size, NumBits()]

  Index NumItems() const { return groups.NumItems(); }

  struct Worker {
    const IndexDemapJob& job;
    const IndexPatterns p = job.groups.patterns;
    GroupLogits<T> logits{job.groups, job.hard};
    std::vector<Vec<T>> out = std::vector<Vec<T>>(p.NumBits());
    std::vector<Vec<T>> sides = std::vector<Vec<T>>(2 * logits.NumCells());

    // Combines the entries of `values` whose label has `value` at the bit of weight `bit`.
    AFDM_INLINE Vec<T> Side(const Vec<T>* values, int count, int bit, int value) const {
      const int low = bit - 1, set = value ? bit : 0;
      return logits.Combine(count / 2,
                            [&](int i) { return values[(i & ~low) << 1 | set | (i & low)]; });
    }

    AFDM_INLINE void FindIndexBits() {
      for (int k = 0; k < p.index_bits; ++k) {
        const int bit = p.Count() >> (k + 1);
        const Vec<T>* values = logits.OfPatterns();
        out[k] = Side(values, p.Count(), bit, 1) - Side(values, p.Count(), bit, 0);
      }
    }

    // Bit k of each slot's point, summed over the positions at which the patterns put that slot.
    AFDM_INLINE void FindPointBits(int k) {
      const int bit = p.NumPoints() >> (k + 1);
      for (int cell = 0; cell < logits.NumCells(); ++cell)
        for (int value : {0, 1})
          sides[2 * cell + value] =
              Side(logits.OfPoints(cell), p.NumPoints(), bit, value) - logits.OfCell(cell);
      for (int slot = 0; slot < p.num_active; ++slot) {
        const auto total = [&](int value) {
          return logits.Combine(p.Count(), [&](int c) {
            return logits.OfPatterns()[c] + sides[2 * logits.Cell(c, slot) + value];
          });
        };
        out[p.index_bits + slot * p.point_bits + k] = total(1) - total(0);
      }
    }

    void Run(Index item) {
      logits.ForEachRun(item, [&](Index g, int count) {
        FindIndexBits();
        for (int k = 0; k < p.point_bits; ++k) FindPointBits(k);
        if (job.hard)
          for (Vec<T>& value : out) value = value > T(0) ? Splat(T(1)) : Vec<T>{};
        StoreRun(out.data(), p.NumBits(), job.llr + g * p.NumBits(), count);
      });
    }
  };
};

template <class T>
struct IndexMomentsJob {
  NoisyGroups<T> groups;
  std::complex<T>* mean;  // [size, group_size]
  T* variance;

  Index NumItems() const { return groups.NumItems(); }

  struct Worker {
    const IndexMomentsJob& job;
    const IndexPatterns p = job.groups.patterns;
    GroupLogits<T> logits{job.groups, false};
    std::vector<Vec<T>> shares = std::vector<Vec<T>>(logits.NumCells());
    std::vector<Vec<T>> means = std::vector<Vec<T>>(2 * p.group_size);
    std::vector<Vec<T>> variances = std::vector<Vec<T>>(p.group_size);

    static AFDM_INLINE Vec<T> Largest(const Vec<T>* values, int count) {
      Vec<T> best = values[0];
      for (int i = 1; i < count; ++i) best = Max(best, values[i]);
      return best;
    }

    // The probability of each cell.
    AFDM_INLINE void FindShares() {
      const Vec<T> best = Largest(logits.OfPatterns(), p.Count());
      Vec<T> total{};
      std::fill(shares.begin(), shares.end(), Vec<T>{});
      for (int c = 0; c < p.Count(); ++c) {
        const Vec<T> weight = Exp<T>(logits.OfPatterns()[c] - best);
        for (int slot = 0; slot < p.num_active; ++slot) shares[logits.Cell(c, slot)] += weight;
        total += weight;
      }
      for (Vec<T>& share : shares) share /= total;
    }

    AFDM_INLINE void FindMoments(int position) {
      const int slots = logits.NumCells() / p.group_size;
      Vec<T> re{}, im{}, energy{};
      for (int cell = position * slots; cell < (position + 1) * slots; ++cell) {
        const Vec<T>*values = logits.OfPoints(cell), best = Largest(values, p.NumPoints());
        Vec<T> total{}, a{}, b{}, square{};
        for (int k = 0; k < p.NumPoints(); ++k) {
          const std::complex<T> point = job.groups.points[k];
          const Vec<T> weight = Exp<T>(values[k] - best);
          total += weight, a += weight * point.real(), b += weight * point.imag();
          square += weight * (point.real() * point.real() + point.imag() * point.imag());
        }
        const Vec<T> scale = shares[cell] / total;
        re += a * scale, im += b * scale, energy += square * scale;
      }
      means[2 * position] = re, means[2 * position + 1] = im;
      variances[position] = Max(energy - re * re - im * im, Vec<T>{});
    }

    void Run(Index item) {
      const int n = p.group_size;
      logits.ForEachRun(item, [&](Index g, int count) {
        FindShares();
        for (int position = 0; position < n; ++position) FindMoments(position);
        StoreRun(means.data(), 2 * n, reinterpret_cast<T*>(job.mean + g * n), count);
        StoreRun(variances.data(), n, job.variance + g * n, count);
      });
    }
  };
};

}  // namespace afdm
