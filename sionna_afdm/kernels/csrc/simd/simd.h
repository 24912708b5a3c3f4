// Real and complex SIMD vectors, on the vector extensions of GCC and Clang.
#pragma once

#include <complex>
#include <cstdint>
#include <cstring>
#include <limits>
#include <stdexcept>
#include <type_traits>
#include <utility>
#include <vector>

#define AFDM_EXPORT extern "C" __attribute__((visibility("default")))
#define AFDM_INLINED __attribute__((always_inline))
#define AFDM_INLINE inline AFDM_INLINED
#define AFDM_UNROLL _Pragma("GCC unroll 32")
// Stops the compiler from loading early, or keeping, more values than the registers can hold.
#define AFDM_FENCE asm volatile("" ::: "memory")

namespace afdm {

using Index = std::int64_t;

inline void Require(bool condition, const char* message) {
  if (!condition) throw std::invalid_argument(message);
}

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

constexpr int kRegisters = kVectorBytes == 64 ? 32 : 16;

template <class T, int Bytes = kVectorBytes>
struct VectorOf {
  typedef T Type __attribute__((vector_size(Bytes)));
};

// This has no Type, so that the overloads for a real T are not chosen for a complex one.
template <class T>
struct VectorOf<std::complex<T>> {};

template <class T>
using Vec = typename VectorOf<T>::Type;

// Integers as wide as T, which is also the type of a comparison.
template <class T>
using Ints = Vec<std::conditional_t<sizeof(T) == 4, std::int32_t, std::int64_t>>;

template <class T>
constexpr int kLanes = kVectorBytes / sizeof(T);

// The smallest variance that the kernels divide by. It leaves the quotient a factor of 1e8 below
// overflow.
template <class T>
constexpr T kTiny = sizeof(T) == 4 ? T(1e-30) : T(1e-290);

template <class T>
AFDM_INLINE Vec<T> Splat(T x) {
  return x - Vec<T>{};
}

// Returns `a` if `a` is NaN.
template <class V>
AFDM_INLINE V Max(V a, V b) {
  return b > a ? b : a;
}

template <class V>
AFDM_INLINE bool Any(V mask) {
  bool any = false;
  for (std::size_t i = 0; i < sizeof(V) / sizeof(mask[0]); ++i) any |= mask[i] != 0;
  return any;
}

template <class T>
AFDM_INLINE Vec<T> Load(const T* source) {
  Vec<T> v;
  std::memcpy(&v, source, sizeof v);
  return v;
}

template <class T>
AFDM_INLINE void Store(T* target, Vec<T> v) {
  std::memcpy(target, &v, sizeof v);
}

// Lane i of the result is element Pick::At(i) of the concatenation of a and b.
template <class T, class Pick, int... I>
AFDM_INLINE Vec<T> Shuffle(Vec<T> a, Vec<T> b, std::integer_sequence<int, I...>) {
#if defined(__clang__)
  return __builtin_shufflevector(a, b, Pick::At(I)...);
#else
  return __builtin_shuffle(a, b, Ints<T>{Pick::At(I)...});
#endif
}

template <class T, class Pick>
AFDM_INLINE Vec<T> Shuffle(Vec<T> a, Vec<T> b) {
  return Shuffle<T, Pick>(a, b, std::make_integer_sequence<int, kLanes<T>>{});
}

// One complex number per lane, with the real and imaginary parts in separate vectors.
template <class T>
struct Complex {
  Vec<T> re, im;

  AFDM_INLINE void Add(const Complex& a, const Complex& b) {  // += a b
    re = re + a.re * b.re - a.im * b.im;
    im = im + a.re * b.im + a.im * b.re;
  }
  AFDM_INLINE void AddConj(const Complex& a, const Complex& b) {  // += conj(a) b
    re = re + a.re * b.re + a.im * b.im;
    im = im + a.re * b.im - a.im * b.re;
  }
  AFDM_INLINE void Subtract(const Complex& a, const Complex& b) {  // -= a b
    re = re - a.re * b.re + a.im * b.im;
    im = im - a.re * b.im - a.im * b.re;
  }
  AFDM_INLINE void SubtractConj(const Complex& a, const Complex& b) {  // -= conj(a) b
    re = re - a.re * b.re - a.im * b.im;
    im = im - a.re * b.im + a.im * b.re;
  }
  AFDM_INLINE Complex Conj() const { return {re, -im}; }
  AFDM_INLINE Vec<T> Norm() const { return re * re + im * im; }
  AFDM_INLINE Complex operator-() const { return {-re, -im}; }
  AFDM_INLINE Complex operator+(const Complex& b) const { return {re + b.re, im + b.im}; }
  AFDM_INLINE Complex operator-(const Complex& b) const { return {re - b.re, im - b.im}; }
  AFDM_INLINE Complex operator*(Vec<T> b) const { return {re * b, im * b}; }
  AFDM_INLINE Complex operator*(const Complex& b) const {
    return {re * b.re - im * b.im, re * b.im + im * b.re};
  }
};

template <class T>
AFDM_INLINE Complex<T> Splat(std::complex<T> z) {
  return {Splat(z.real()), Splat(z.imag())};
}

// Re(conj(a) b).
template <class T>
AFDM_INLINE Vec<T> RealDot(const Complex<T>& a, const Complex<T>& b) {
  return a.re * b.re + a.im * b.im;
}

template <class T>
AFDM_INLINE Complex<T> Select(Ints<T> mask, const Complex<T>& a, const Complex<T>& b) {
  return {mask ? a.re : b.re, mask ? a.im : b.im};
}

// Zeroed work space of vectors. A bare Vec<T> would lose its alignment as a template argument.
template <class T>
using Complexes = std::vector<Complex<T>>;

template <class T>
class Reals {
 public:
  explicit Reals(Index size) : cells_(size) {}
  Vec<T>& operator[](Index i) { return cells_[i].value; }
  const Vec<T>& operator[](Index i) const { return cells_[i].value; }

 private:
  struct Cell {
    Vec<T> value;
  };
  std::vector<Cell> cells_;
};

}  // namespace afdm
