// Decodes several short words at once, so that a small lifting size does not leave lanes idle.
//
// With G words, lane i G + g holds copy i of word g. Together they form one word of a code whose
// lifting size and shifts are G times as large. When a word is finished, the next word takes its
// lanes.
#pragma once

#include "fec/ldpc_layers.h"

namespace afdm {

class PackedWords {
 public:
  static Index NumSlots(const LiftedCode& code) { return kShorts / code.z; }

  explicit PackedWords(const LiftedCode& code)
      : slots_(NumSlots(code)), z_(code.z), code_(Widened(code)), layers_(code_), lanes_(slots_) {
    for (Index lane = 0; lane < code_.z; ++lane) lanes_[lane % slots_][lane] = -1;
    for (Index c = 0; c < code.columns; ++c)
      for (Index i = 0; i < z_; ++i) {
        const Index lane = (i * slots_ + code_.z - layers_.Rotation(c)) % code_.z;
        places_.push_back(layers_.word.Column(c) - layers_.word.Column(0) + lane);
      }
  }

  // Starts a word, whose bits are in their natural order.
  void Put(Index slot, const Short* flat) {
    Short *cells = layers_.word.Column(0) + slot, *copies = cells + code_.z;
    for (std::int32_t place : places_) cells[place] = copies[place] = *flat++;
    fresh_ |= lanes_[slot];
  }

  void Get(Index slot, Index columns, Short* flat) {
    const Short* cells = layers_.word.Column(0) + slot;
    for (Index i = 0; i < columns * z_; ++i) flat[i] = cells[places_[i]];
  }

  void Iterate() {
    changes_ = layers_.IterateOneChunk(std::exchange(fresh_, Shorts{}));
    failed_ = layers_.FailedChecksOfOneChunk();
  }

  bool HasChanged(Index slot) const { return Any((Vec<std::int64_t>)(changes_ & lanes_[slot])); }
  bool IsValid(Index slot) const { return !Any((Vec<std::int64_t>)(failed_ & lanes_[slot])); }

 private:
  static LiftedCode Widened(LiftedCode code) {
    const Index slots = NumSlots(code);
    code.z *= slots;
    for (auto& row : code.rows)
      for (Edge& edge : row) edge.shift *= slots;
    return code;
  }

  const Index slots_, z_;
  const LiftedCode code_;
  Layers layers_;
  Reals<Short> lanes_;                // The mask of each slot's lanes.
  std::vector<std::int32_t> places_;  // Where slot 0's bits are stored between iterations.
  Shorts fresh_{}, changes_{}, failed_{};
};

}  // namespace afdm
