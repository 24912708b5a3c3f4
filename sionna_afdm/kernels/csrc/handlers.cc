// The XLA handlers: each checks its call and describes it as a job.
#include "channel/channel.h"
#include "channel/noise.h"
#include "equalization/banded_mmse.h"
#include "equalization/inverse.h"
#include "equalization/mrc_error.h"
#include "equalization/mrc_td.h"
#include "launch.h"
#include "modulation/bits.h"
#include "modulation/demap.h"
#include "modulation/transform.h"

namespace afdm {
namespace {

template <class T>
struct Jobs {
  using C = std::complex<T>;

  // A compiled graph drops TensorFlow's assertions, so this is the last place to notice.
  static const T* Noise(const Call& call, int operand, Index batch) {
    const T* no = call.In<T>(operand, {batch});
    Require(std::all_of(no, no + batch, [](T v) { return v >= 0 && std::isfinite(v); }),
            "no must be finite and >= 0. It is a linear variance: use frame.ebnodb2no(...).");
    return no;
  }

  // Operand `at` is h, or the gains of its paths. Their frequencies and delays then come at `rest`.
  static Taps<T> TapsAt(const Call& call, int at, int rest, Index samples) {
    const Index batch = call.Dim(0, 0);
    if (call.Operand(at).dimensions().size() != 2) {
      const Index count = call.Dim(at, 2);
      Require(count > 0, "there must be a tap");
      return {batch, samples, count, call.In<C>(at, {batch, samples, count})};
    }
    const Index paths = call.Dim(at, 1);
    const std::int32_t* delays = call.In<std::int32_t>(rest + 1, {paths});
    Require(paths > 0 && *std::min_element(delays, delays + paths) >= 0, "a delay is negative");
    const Index count = Index{*std::max_element(delays, delays + paths)} + 1;
    return {batch,
            samples,
            count,
            nullptr,
            paths,
            call.In<C>(at, {batch, paths}),
            call.In<T>(rest, {batch, paths}),
            delays};
  }

  static Reception<T> Received(const Call& call, int rest) {
    const Taps<T> taps = TapsAt(call, 1, rest, call.Dim(0, 1));
    const Index batch = taps.batch, samples = taps.samples, q = taps.count - 1;
    const Index n = call.Option("n"), offset = call.Option("offset"), rows = call.Option("rows");
    const bool cyclic = call.Option("cyclic");
    Require(n > 0 && q >= 0 && offset >= 0 && rows >= n && rows <= n + q &&
                offset + rows <= samples && (!cyclic || (rows == n && q < n)),
            "the band does not fit the frame");
    return {batch,
            samples,
            q,
            n,
            offset,
            rows,
            cyclic,
            call.In<C>(0, {batch, samples}),
            taps,
            Noise(call, 2, batch),
            call.In<C>(3, {q + 1})};
  }

  static NoisySymbols<T> Symbols(const Call& call) {
    const Index size = call.Dim(0, 0), axes = call.Option("axes"), bits = call.Option("axis_bits");
    Require((axes == 1 || axes == 2) && bits > 0 && bits <= kMaxAxisBits, "bad constellation");
    return {size,
            int(axes),
            int(bits),
            call.In<C>(0, {size}),
            call.In<T>(1, {size}),
            call.In<T>(2, {Index{1} << bits})};
  }

  // Operands `at` and `at + 1` are the two diagonals.
  static Fourier<T> FourierAt(const Call& call, int at, Index n, bool inverse) {
    const Index stride = call.Option("stride");
    Require(n > 0 && stride > 0 && n % stride == 0 && !((n / stride) & (n / stride - 1)),
            "the transform length must be a power of two");
    return {n, stride, inverse, call.In<C>(at, {n}), call.In<C>(at + 1, {n})};
  }

  static TransformJob<T> transform(const Call& call) {
    const Index batch = call.Dim(0, 0), n = call.Dim(0, 1);
    return {batch, n, FourierAt(call, 1, n, call.Option("inverse")), call.In<C>(0, {batch, n}),
            call.Out<C>(0, {batch, n})};
  }

  static PathTapsJob<T> path_taps(const Call& call) {
    const Taps<T> taps = TapsAt(call, 0, 1, call.Option("samples"));
    return {taps, call.Out<C>(0, {taps.batch, taps.samples, taps.count})};
  }

  static ConvolveJob<T> convolve(const Call& call) {
    const Taps<T> taps = TapsAt(call, 1, 2, call.Dim(0, 1));
    return {taps, call.In<C>(0, {taps.batch, taps.samples}),
            call.Out<C>(0, {taps.batch, taps.samples})};
  }

  static NoiseJob<T> add_noise(const Call& call) {
    const Index batch = call.Dim(0, 0), samples = call.Dim(0, 1);
    return {batch,
            samples,
            call.In<C>(0, {batch, samples}),
            Noise(call, 1, batch),
            call.In<std::uint32_t>(2, {2}),
            call.Out<C>(0, {batch, samples})};
  }

  static BandedMmseJob<T> banded_mmse(const Call& call) {
    const Reception<T> rx = Received(call, 6);
    const Index stride = call.Option("stride");
    const bool exact = call.Option("exact");
    Require(stride > 0 && rx.n % stride == 0, "the stride must divide n");
    BandedMmseJob<T> job{rx, exact ? stride : 0, call.In<C>(4, {rx.n}),
                         call.Out<C>(0, {rx.batch, rx.n}),
                         call.Out<C>(1, {rx.batch, exact ? rx.n : 1})};
    if (call.Option("demodulate")) job.fourier = FourierAt(call, 4, rx.n, false);
    return job;
  }

  static MrcTdJob<T> mrc_td(const Call& call) {
    const Reception<T> rx = Received(call, 5);
    return {rx, call.Option("num_iter"), call.In<T>(4, {1}), call.Out<C>(0, {rx.batch, rx.n}),
            call.Out<T>(1, {rx.batch})};
  }

  static MrcErrorJob<T> mrc_error(const Call& call) {
    const Taps<T> taps = TapsAt(call, 1, 3, call.Option("samples"));
    const Index batch = taps.batch, bins = call.Option("bins"), first = call.Option("first");
    const Index step = call.Option("step"), snapshots = call.Option("snapshots");
    Require(bins > 0 && first >= 0 && step > 0 && snapshots > 0 &&
                first + (snapshots - 1) * step < taps.samples,
            "the grid does not fit the frame");
    return {taps,
            first,
            step,
            snapshots,
            bins,
            call.Option("num_iter"),
            Noise(call, 0, batch),
            call.In<T>(2, {batch}),
            call.Out<T>(0, {batch, bins}),
            call.Out<T>(1, {batch, bins})};
  }

  static InverseJob<T> invert_loaded(const Call& call) {
    const Index batch = call.Dim(0, 0), n = call.Dim(0, 1);
    Require(n > 0, "the matrices are empty");
    return {batch, n, call.In<C>(0, {batch, n, n}), call.Out<C>(0, {batch, n, n})};
  }

  static UnpackBitsJob<T> unpack_bits(const Call& call) {
    const Index batch = call.Dim(0, 0), length = call.Option("length");
    Require(length >= 0, "the length is negative");
    return {batch, length, call.In<std::int32_t>(0, {batch, (length + 31) / 32}),
            call.Out<T>(0, {batch, length})};
  }

  static MapBitsJob<T> map_bits(const Call& call) {
    const Index size = call.Dim(0, 0), width = call.Dim(0, 1);
    Require(width < 31, "too many bits a symbol");
    return {size, width, call.In<T>(0, {size, width}), call.In<C>(1, {Index{1} << width}),
            call.Out<C>(0, {size})};
  }

  static DemapJob<T> demap(const Call& call) {
    const NoisySymbols<T> in = Symbols(call);
    return {in, call.Option("maxlog") != 0, call.Option("hard") != 0,
            call.Out<T>(0, {in.size, in.axes * in.axis_bits})};
  }

  static MomentsJob<T> moments(const Call& call) {
    const NoisySymbols<T> in = Symbols(call);
    return {in, call.Out<C>(0, {in.size}), call.Out<T>(1, {in.size})};
  }
};

// The type of the first result selects the precision.
template <auto Single, auto Double>
ffi::Future Dispatch(ffi::ThreadPool pool, ffi::RemainingArgs args, ffi::RemainingRets results,
                     ffi::Dictionary attributes) {
  try {
    const Call call{args, results, attributes};
    const ffi::DataType type = call.Result(0).element_type();
    if (type == ffi::C64 || type == ffi::F32) return Launch(pool, Single(call));
    return Launch(pool, Double(call));
  } catch (const std::exception& error) {
    ffi::Promise promise;
    ffi::Future future(promise);
    promise.SetError(ffi::Error::InvalidArgument(std::string("sionna_afdm: ") + error.what()));
    return future;
  }
}

template <auto Single, auto Double>
XLA_FFI_Error* Handle(XLA_FFI_CallFrame* frame) {
  static const auto* handler = ffi::Ffi::Bind()
                                   .Ctx<ffi::ThreadPool>()
                                   .RemainingArgs()
                                   .RemainingRets()
                                   .Attrs()
                                   .To(Dispatch<Single, Double>)
                                   .release();
  return handler->Call(frame);
}

}  // namespace
}  // namespace afdm

#define AFDM_KERNEL(name) \
  {"sionna_afdm_" #name, afdm::Handle<afdm::Jobs<float>::name, afdm::Jobs<double>::name>}

// Returns the number of handlers that XLA refused.
extern "C" __attribute__((visibility("default"))) int sionna_afdm_register(const XLA_FFI_Api* api) {
  const std::pair<const char*, XLA_FFI_Handler*> kernels[] = {
      AFDM_KERNEL(transform), AFDM_KERNEL(path_taps),   AFDM_KERNEL(convolve),
      AFDM_KERNEL(add_noise), AFDM_KERNEL(banded_mmse), AFDM_KERNEL(mrc_td),
      AFDM_KERNEL(mrc_error), AFDM_KERNEL(demap),       AFDM_KERNEL(moments),
      AFDM_KERNEL(map_bits),  AFDM_KERNEL(unpack_bits), AFDM_KERNEL(invert_loaded)};
  int refused = 0;
  for (const auto& [name, handler] : kernels)
    refused += xla::ffi::Ffi::RegisterStaticHandler(api, name, "Host", handler) != nullptr;
  return refused;
}
