// The XLA handlers: each checks its call and describes it as a job.
#include "gradients/handlers.h"

#include "channel/channel.h"
#include "channel/noise.h"
#include "equalization/antenna_equations.h"
#include "equalization/antenna_mrc.h"
#include "equalization/banded_mmse.h"
#include "equalization/determinant.h"
#include "equalization/dissection.h"
#include "equalization/known_zeros.h"
#include "equalization/message_passing.h"
#include "equalization/mrc_error.h"
#include "equalization/mrc_td.h"
#include "equalization/symbol_errors.h"
#include "equalization/tree_search.h"
#include "estimation/sparse_bayes.h"
#include "fec/ldpc_decode.h"
#include "fec/ldpc_encode.h"
#include "long_frames/iterative_mmse.h"
#include "modulation/bits.h"
#include "modulation/demap.h"
#include "modulation/index.h"
#include "modulation/transform.h"
#include "operands.h"

namespace afdm {
namespace {

template <class T>
struct Jobs {
  using C = std::complex<T>;

  static std::variant<TransformJob<T>, FrameTransformJob<T>> transform(const Call& call) {
    const Index batch = call.Dim(0, 0), n = call.Dim(0, 1), stride = Radix2Stride(call, n);
    const bool inverse = call.Option("inverse");
    const C* x = call.In<C>(0, {batch, n});
    C* y = call.Out<C>(0, {batch, n});
    if (!SuitsOneFrameAtATime<T>(batch, n) || (stride > 1 && stride < kLanes<T>))
      return TransformJob<T>{batch, n, FourierAt<T>(call, 1, n, inverse), x, y};
    FrameFourier<T> fourier(n, stride, call.In<C>(1, {n}));
    return FrameTransformJob<T>{batch, n, std::move(fourier), inverse, call.In<C>(2, {n}), x, y};
  }

  static FormTapsJob<T> path_taps(const Call& call) {
    const Taps<T> taps = TapsAt<T>(call, 0, 1, call.Option("samples"));
    return {taps, call.Out<C>(0, {taps.batch, taps.samples, taps.count})};
  }

  static FormTapsJob<T> expand_taps(const Call& call) { return path_taps(call); }

  static auto propagate(const Call& call) { return Convolution<T, ConvolveJob<T>, false>(call); }

  static CorrelateJob<T> correlate(const Call& call) {
    const auto [rx, tx] = Antennas(call);
    const Index batch = call.Dim(0, 0), samples = call.Dim(2, 0);
    Taps<T> taps{batch * rx * tx, samples, call.Option("taps"), nullptr};
    taps.terms = call.Dim(2, 1), taps.basis = call.In<T>(2, {samples, taps.terms});
    Require(taps.count > 0 && taps.terms > 0 && samples > 0, "there must be a tap");
    return {{taps, rx, tx, 0, samples, true},
            call.In<C>(0, {batch, tx * samples}),
            call.In<C>(1, {batch, rx * samples}),
            call.Out<C>(0, {batch, rx * tx, taps.terms, taps.count})};
  }

  static NoiseJob<T> add_noise(const Call& call) {
    const Index batch = call.Dim(0, 0), samples = call.Dim(0, 1);
    return {batch,
            samples,
            call.In<C>(0, {batch, samples}),
            Noise<T>(call, 1, batch),
            call.In<std::uint32_t>(2, {2}),
            call.Out<C>(0, {batch, samples})};
  }

  template <class Equations>
  static BandedMmseJob<T, Equations> Mmse(const Call& call, const Reception<T>& rx) {
    const Index n = rx.n * rx.num_tx, stride = call.Option("stride");
    const bool exact = call.Option("exact");
    Require(stride > 0 && n % stride == 0, "the stride must divide n");
    BandedMmseJob<T, Equations> job{rx, exact ? stride : 0, call.In<C>(4, {n}),
                                    call.Out<C>(0, {rx.batch, n}),
                                    call.Out<C>(1, {rx.batch, exact ? n : rx.num_tx})};
    if (call.Option("demodulate")) job.fourier = FourierAt<T>(call, 4, n, false);
    return job;
  }

  static std::variant<BandedMmseJob<T>, DissectedMmseJob<T>> banded_mmse(const Call& call) {
    BandedMmseJob<T> job = Mmse<NormalEquations<T>>(call, Received<T>(call, 6));
    if (job.stride == 1 && job.fourier && job.rx.cyclic &&
        DissectedMmseJob<T>::NumSegments(job.rx) > 1)
      return DissectedMmseJob<T>{std::move(job)};
    return job;
  }

  static auto antenna_mmse(const Call& call) {
    return Mmse<AntennaEquations<T>>(call, Received<T>(call, 6, true));
  }

  template <class Channel>
  static IterativeMmseJob<T, Channel> Iterative(const Call& call, const Reception<T>& rx) {
    const Index n = rx.n, size = n * rx.num_tx;
    const bool by_subcarrier = call.Option("by_subcarrier");
    return {rx,
            PlanOf(call, rx, 8, by_subcarrier),
            call.Option("num_data"),
            call.Option("most_steps"),
            std::min(call.Option("most_probes"), kMostProbes),
            call.In<C>(7, {n + kMostProbes * rx.num_tx}),
            call.Out<C>(0, {rx.batch, size}),
            call.Out<T>(1, {rx.batch, rx.num_tx}),
            call.Out<T>(2, {rx.batch}),
            by_subcarrier ? call.Out<T>(3, {rx.batch, size}) : nullptr,
            by_subcarrier ? call.Out<T>(4, {rx.batch, size}) : nullptr};
  }

  static std::variant<IterativeMmseJob<T, FftChannel<T>>, IterativeMmseJob<T, DiagonalChannel<T>>>
  iterative_mmse(const Call& call) {
    const Reception<T> rx = Received<T>(call, 10, true);
    if (SuitsFft(rx.taps)) return Iterative<FftChannel<T>>(call, rx);
    return Iterative<DiagonalChannel<T>>(call, rx);
  }

  template <class Equations>
  static SymbolErrorsJob<T, Equations> Errors(const Call& call, const Reception<T>& rx) {
    const Index n = rx.n * rx.num_tx;
    return {rx, call.In<C>(4, {n, n}), call.Out<T>(0, {rx.batch, n})};
  }

  static auto symbol_errors(const Call& call) {
    return Errors<NormalEquations<T>>(call, Received<T>(call, 5));
  }

  static auto antenna_errors(const Call& call) {
    return Errors<AntennaEquations<T>>(call, Received<T>(call, 5, true));
  }

  static LogDeterminantJob<T> log_determinant(const Call& call) {
    const Reception<T> rx = Received<T>(call, 4, true);
    return {rx, call.Out<T>(0, {rx.batch})};
  }

  static AntennaMrcJob<T> antenna_mrc(const Call& call) {
    const Reception<T> rx = Received<T>(call, 5, true);
    return {rx, call.Option("num_iter"), call.In<T>(4, {1}),
            call.Out<C>(0, {rx.batch, rx.n * rx.num_tx})};
  }

  static MrcTdJob<T> mrc_td(const Call& call) {
    const Reception<T> rx = Received<T>(call, 5);
    return {rx, call.Option("num_iter"), call.In<T>(4, {1}), call.Out<C>(0, {rx.batch, rx.n}),
            call.Out<T>(1, {rx.batch})};
  }

  static MrcErrorJob<T> mrc_error(const Call& call) {
    const Taps<T> taps = TapsAt<T>(call, 1, 3, call.Option("samples"));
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
            Noise<T>(call, 0, batch),
            call.In<T>(2, {batch}),
            call.Out<T>(0, {batch, bins}),
            call.Out<T>(1, {batch, bins})};
  }

  template <class Equations>
  static KnownZerosJob<T, Equations> Zeros(const Call& call, const Reception<T>& rx) {
    KnownZerosJob<T, Equations> job = ZerosProblem<Equations>(call, rx);
    job.x_out = call.Out<C>(0, {rx.batch, rx.n * rx.num_tx});
    job.reduction = call.Out<T>(1, {rx.batch, rx.n * rx.num_tx});
    return job;
  }

  static auto known_zeros(const Call& call) {
    return Zeros<NormalEquations<T>>(call, Received<T>(call, 8));
  }

  static auto antenna_zeros(const Call& call) {
    return Zeros<AntennaEquations<T>>(call, Received<T>(call, 8, true));
  }

  static CovarianceRowsJob<T, AntennaEquations<T>> covariance_rows(const Call& call) {
    const Reception<T> rx = Received<T>(call, 5, true);
    const Index size = rx.n * rx.num_tx;
    return {rx, call.In<C>(4, {rx.n, rx.n}), call.Out<C>(0, {rx.batch, size, size})};
  }

  static TreeSearchJob<T> tree_search(const Call& call) {
    const Index batch = call.Dim(0, 0), n = call.Dim(0, 1), k = call.Option("k");
    const Index points = call.Dim(2, 0);
    Require(n > 0 && k > 0 && points > 0, "there is nothing to search");
    return {batch,
            n,
            k,
            points,
            call.In<C>(0, {batch, n, n}),
            call.In<C>(1, {batch, n}),
            call.In<C>(2, {points}),
            call.Out<T>(0, {batch, k}),
            call.Out<std::int32_t>(1, {batch, k, n})};
  }

  static SparseBayesJob<T> sparse_bayes(const Call& call) {
    SparseBayesJob<T> job = BayesProblem<T>(call);
    job.coefficients = call.Out<C>(0, {job.batch, job.groups * job.size});
    job.errors = call.Out<T>(1, {job.batch, job.size * job.size});
    job.learnt = call.Out<T>(2, {job.batch, job.groups});
    return job;
  }

  // Operand 1 is the table of its rows.
  static LiftedCode Lifted(const Call& call) {
    LiftedCode code{call.Option("k"),       call.Option("n"),
                    call.Option("z"),       call.Option("info_columns"),
                    call.Option("columns"), call.Option("symbol_bits")};
    const Index rows = call.Dim(1, 0), width = call.Dim(1, 1);
    code.SetRows(call.In<std::int32_t>(1, {rows, width, 2}), rows, width);
    return code;
  }

  static LdpcEncodeJob<T> ldpc_encode(const Call& call) {
    const LiftedCode code = Lifted(call);
    const Index batch = call.Dim(0, 0);
    return {batch, code, call.In<T>(0, {batch, code.k}), call.Out<T>(0, {batch, code.n})};
  }

  static LdpcDecodeJob<T> ldpc_decode(const Call& call) {
    const LiftedCode code = Lifted(call);
    const Index batch = call.Dim(0, 0), num_iter = *call.In<std::int32_t>(2, {1});
    Require(num_iter > 0, "the decoder needs an iteration");
    return {batch,
            code,
            num_iter,
            call.Option("hard") != 0,
            call.In<T>(0, {batch, code.n}),
            call.Out<T>(0, {batch, code.k}),
            call.Option("whole") ? call.Out<T>(2, {batch, code.n}) : nullptr,
            call.Out<T>(1, {batch})};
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
    const NoisySymbols<T> in = Symbols<T>(call);
    return {in, call.Option("maxlog") != 0, call.Option("hard") != 0,
            call.Out<T>(0, {in.size, std::max(in.axes, 1) * in.axis_bits})};
  }

  static MessagePassingJob<T> pass_messages(const Call& call) {
    const Index batch = call.Dim(2, 0), rows = call.Dim(2, 1), edges = call.Dim(2, 2);
    const Index count = call.Option("count"), num_iter = call.Option("num_iter");
    const int axes = call.Option("axes"), bits = call.Option("axis_bits");
    Require(axes >= 0 && axes <= 2 && bits > 0 && bits <= kMaxAxisBits, "no such constellation");
    Require(num_iter > 0 && count > 0, "message passing needs a symbol and an iteration");
    const Index points = Index{1} << bits;
    return {batch,
            rows,
            edges,
            count,
            num_iter,
            axes,
            bits,
            call.In<C>(0, {batch, rows}),
            call.In<T>(1, {batch, rows}),
            call.In<C>(2, {batch, rows, edges}),
            call.In<std::int32_t>(3, {batch, rows, edges}),
            axes ? call.In<T>(4, {points}) : reinterpret_cast<const T*>(call.In<C>(4, {points})),
            *call.In<T>(5, {1}),
            call.Out<C>(0, {batch, count}),
            call.Out<T>(1, {batch, count})};
  }

  static MomentsJob<T> moments(const Call& call) {
    const NoisySymbols<T> in = Symbols<T>(call);
    return {in, call.Out<C>(0, {in.size}), call.Out<T>(1, {in.size})};
  }

  static IndexMapJob<T> index_map(const Call& call) {
    const Index size = call.Dim(0, 0);
    const IndexPatterns patterns = PatternsAt(call, 1, call.Option("group_size"));
    return {size, patterns, call.In<T>(0, {size, patterns.NumBits()}),
            call.In<C>(1, {patterns.NumPoints()}), call.Out<C>(0, {size, patterns.group_size})};
  }

  static IndexDemapJob<T> index_demap(const Call& call) {
    const NoisyGroups<T> in = Groups<T>(call);
    return {in, call.Option("hard") != 0, call.Out<T>(0, {in.size, in.patterns.NumBits()})};
  }

  static IndexMomentsJob<T> index_moments(const Call& call) {
    const NoisyGroups<T> in = Groups<T>(call);
    const Index n = in.patterns.group_size;
    return {in, call.Out<C>(0, {in.size, n}), call.Out<T>(1, {in.size, n})};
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
    promise.SetError(Describe(error));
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

#define AFDM_HANDLER(jobs, name) \
  {"sionna_afdm_" #name, afdm::Handle<afdm::jobs<float>::name, afdm::jobs<double>::name>}
#define AFDM_KERNEL(name) AFDM_HANDLER(Jobs, name)
#define AFDM_GRADIENT(name) AFDM_HANDLER(GradientJobs, name)

// Returns the number of handlers that XLA refused.
extern "C" __attribute__((visibility("default"))) int sionna_afdm_register(const XLA_FFI_Api* api) {
  const std::pair<const char*, XLA_FFI_Handler*> kernels[] = {
      AFDM_KERNEL(transform),        AFDM_KERNEL(path_taps),
      AFDM_KERNEL(correlate),        AFDM_KERNEL(add_noise),
      AFDM_KERNEL(banded_mmse),      AFDM_KERNEL(mrc_td),
      AFDM_KERNEL(mrc_error),        AFDM_KERNEL(demap),
      AFDM_KERNEL(moments),          AFDM_KERNEL(map_bits),
      AFDM_KERNEL(index_map),        AFDM_KERNEL(index_demap),
      AFDM_KERNEL(index_moments),    AFDM_KERNEL(unpack_bits),
      AFDM_KERNEL(sparse_bayes),     AFDM_KERNEL(known_zeros),
      AFDM_KERNEL(antenna_zeros),    AFDM_KERNEL(covariance_rows),
      AFDM_KERNEL(tree_search),      AFDM_KERNEL(log_determinant),
      AFDM_KERNEL(ldpc_encode),      AFDM_KERNEL(ldpc_decode),
      AFDM_KERNEL(propagate),        AFDM_KERNEL(antenna_mmse),
      AFDM_KERNEL(antenna_errors),   AFDM_KERNEL(antenna_mrc),
      AFDM_KERNEL(expand_taps),      AFDM_KERNEL(symbol_errors),
      AFDM_KERNEL(iterative_mmse),   AFDM_KERNEL(pass_messages),
      AFDM_GRADIENT(backpropagate),  AFDM_GRADIENT(banded_solve),
      AFDM_GRADIENT(error_gradient), AFDM_GRADIENT(iterative_solve),
      AFDM_GRADIENT(demap_gradient), AFDM_GRADIENT(moments_gradient),
      AFDM_GRADIENT(bayes_gradient), AFDM_GRADIENT(zeros_gradient)};
  int refused = 0;
  for (const auto& [name, handler] : kernels)
    refused += xla::ffi::Ffi::RegisterStaticHandler(api, name, "Host", handler) != nullptr;
  return refused;
}
