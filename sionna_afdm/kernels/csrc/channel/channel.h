// The letter's channel: its taps as a tensor, and the time-varying convolution.
#pragma once

#include "channel/taps.h"

namespace afdm {

template <class T>
struct PathTapsJob {
  Taps<T> taps;
  std::complex<T>* h;

  Index NumItems() const { return NumGroups<T>(taps.batch); }

  class Worker {
   public:
    explicit Worker(const PathTapsJob& job) : job_(job), reader_(job.taps) {}

    void Run(Index item) {
      const Index samples = job_.taps.samples, width = job_.taps.count;
      const Group group = GroupAt<T>(item, job_.taps.batch);
      reader_.Start(group);
      for (Index first = 0; first < samples; first += reader_.kRows) {
        const Index count = std::min(reader_.kRows, samples - first);
        Scatter(reader_.Rows(first, count), count * width, job_.h + first * width, samples * width,
                group);
      }
    }

   private:
    const PathTapsJob& job_;
    TapReader<T> reader_;
  };
};

// r[n] = sum_l h[n, l] s[n - l].
template <class T>
struct ConvolveJob {
  Taps<T> taps;
  const std::complex<T>* s;
  std::complex<T>* r;

  Index NumItems() const { return NumGroups<T>(taps.batch); }

  class Worker {
   public:
    explicit Worker(const ConvolveJob& job)
        : job_(job), reader_(job.taps), s_(job.taps.count + job.taps.samples) {
      const Taps<T>& taps = job.taps;
      for (Index l = 0; l < taps.count; ++l)
        if (!taps.paths || std::count(taps.delays, taps.delays + taps.paths, l))
          delays_.push_back(l);
    }

    void Run(Index item) {
      const Index samples = job_.taps.samples, width = job_.taps.count;
      const Group group = GroupAt<T>(item, job_.taps.batch);
      reader_.Start(group);
      for (Index first = 0; first < samples; first += kRows) {
        const Index count = std::min(kRows, samples - first);
        Complex<T>* s = s_.data() + width + first;
        Gather(job_.s + first, samples, group, count, s);
        const Complex<T>* h = reader_.Rows(first, count);
        Complex<T> r[kRows];
        for (Index n = 0; n < count; ++n) {
          Complex<T> sum{};
          for (Index l : delays_) sum = sum + h[n * width + l] * s[n - l];
          r[n] = sum;
        }
        Scatter(r, count, job_.r + first, samples, group);
      }
    }

   private:
    static constexpr Index kRows = TapReader<T>::kRows;
    const ConvolveJob& job_;
    TapReader<T> reader_;
    Complexes<T> s_;
    std::vector<Index> delays_;
  };
};

}  // namespace afdm
