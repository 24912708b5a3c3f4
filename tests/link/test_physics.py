"""What must hold for any link with default settings, with QPSK and 64-QAM, from 0 to 50 dB.

Each seed draws one combination of options. All points of a curve, and all links that are compared,
see the same bits, channels and noise. So the tests compare paired frames.
"""

import numpy as np
import pytest
from sionna.phy import config

import sionna_afdm as afdm

pytestmark = [
    pytest.mark.filterwarnings("ignore::sionna_afdm.SeparabilityWarning"),
    pytest.mark.filterwarnings("error::sionna_afdm.SimulationWarning"),
]
N, GUARD, FRAMES, ONE_DB = 128, 16, 96, 10**0.1
POINTS = range(0, 51, 10)
WAVEFORMS = {
    "AFDM": lambda: afdm.AFDM(N, max_doppler=1.0),
    "OFDM": lambda: afdm.OFDM(N),
    "OCDM": lambda: afdm.OCDM(N),
    "OTFS": lambda: afdm.OTFS(16, 8),
    "DFT-s-OFDM": lambda: afdm.DFTsOFDM(N, 16),
}
MODELS = {
    "static": lambda: afdm.RayleighPaths([0, 1, 3], max_doppler=0),
    "fast": lambda: afdm.RayleighPaths([0, 1, 3], max_doppler=0.9),
    "Rice": lambda: afdm.RayleighPaths([0, 2], max_doppler=0.3, k_factor_db=6),
    "true delays": lambda: afdm.RayleighPaths(
        [0, 0.6, 1.3], max_doppler=0.3, pulse=afdm.RaisedCosine(0.5, 2), jakes_spectrum=True
    ),
}
RECEIVERS = {
    "MMSE": lambda frame, bits: afdm.BandedMMSEEqualizer(frame),
    "MRC-TD": lambda frame, bits: afdm.MRCTDEqualizer(frame),
    "EP": afdm.EPEqualizer,
    "ZF": lambda frame, bits: afdm.ZFEqualizer(frame),
    "one tap": lambda frame, bits: afdm.OneTapEqualizer(frame),
    "K-best": afdm.KBestDetector,
    "message passing": afdm.MessagePassingDetector,
}
#: A receiver that must do at least as well.
BETTER = {"ZF": "MMSE", "one tap": "MMSE", "MMSE": "EP"}
FRONT_ENDS = {
    "none": lambda frame: {},
    "ADC": lambda frame: {"rx_front_end": afdm.ADC(5)},
    "amplifier": lambda frame: {"tx_front_end": afdm.RappAmplifier(6)},
    "oscillator": lambda frame: {
        "rx_front_end": [afdm.PhaseNoise(frame, 5), afdm.IQImbalance(0.3)]
    },
}
#: For each kind of knowledge, the pilots, and the knowledge that is one step better.
KNOWLEDGE = {
    "perfect": (None, None),
    "noisy": (None, "perfect"),
    "estimated": (afdm.EmbeddedPilots, "refined"),
    "refined": (afdm.EmbeddedPilots, "perfect"),
    "superimposed": (afdm.SuperimposedPilots, "perfect"),
}
OPTIONS = {
    "waveform": list(WAVEFORMS),
    "guard": ["zp", "cp", "cpp"],
    "model": list(MODELS),
    "antennas": [(None, None), (None, None), (1, 2), (2, 2)],
    "receiver": ["MMSE", *RECEIVERS],
    "csi": ["perfect", *KNOWLEDGE],
    "front end": ["none", "none", *FRONT_ENDS],
    "is coded": [False, False, True],
}


def is_possible(c):
    """Whether this combination can be built and run."""
    if c["receiver"] == "one tap" and (c["waveform"] != "OFDM" or c["antennas"] == (2, 2)):
        return False
    if c["receiver"] == "message passing" and c["antennas"] == (2, 2):  # It takes minutes.
        return False
    if c["csi"] == "superimposed" and c["bits"] == 6:  # They are refused on so short a frame.
        return False
    is_embedded = KNOWLEDGE[c["csi"]][0] is afdm.EmbeddedPilots
    is_wide = c["model"] == "true delays" and c["antennas"] == (2, 2)
    if is_embedded and is_wide and c["waveform"] == "OTFS":  # The pilots leave no data.
        return False
    return not is_embedded or c["waveform"] in ("AFDM", "OTFS", "OFDM")


def draw(seed):
    rng = np.random.default_rng(seed)
    while True:
        choices = {name: x[rng.integers(len(x))] for name, x in OPTIONS.items()}
        choices["bits"] = (2, 6)[seed % 2]
        if is_possible(choices):
            return choices


def build(c):
    model, (kind, _), bits = MODELS[c["model"]](), KNOWLEDGE[c["csi"]], c["bits"]
    tx, rx = c["antennas"]
    pilots = kind and kind(model.max_delay, model.doppler_range[1])
    options = {"pilots": pilots, "num_tx_ant": tx, "num_rx_ant": rx}
    frame = afdm.Frame(WAVEFORMS[c["waveform"]](), c["guard"], GUARD, **options)
    csi = {"noisy": afdm.NoisyCSI(frame, 1e-3), "superimposed": "refined"}.get(c["csi"], c["csi"])
    options = FRONT_ENDS[c["front end"]](frame) | {"csi": csi}
    if c["is coded"]:
        encoder = afdm.LDPC5GEncoder.for_frame(frame, 0.5, bits)
        options |= {"encoder": encoder, "decoder": afdm.LDPC5GDecoder(encoder)}
    return afdm.Link(frame, model, RECEIVERS[c["receiver"]](frame, bits), bits, **options)


def send(link, ebno_db, soft=False):
    config.seed = 1
    return (np.reshape(x, (FRAMES, -1)) for x in link(FRAMES, float(ebno_db), soft))


def error_rates(link):
    """``[points, frames]``."""
    return np.array([np.not_equal(*send(link, x)).mean(1) for x in POINTS])


def assert_at_most(values, bounds, subject):
    """The mean over the frames is at most that of the bounds, to four standard errors."""
    excess = values - bounds
    allowed = 4 * excess.std(-1) / FRAMES**0.5
    assert np.all(excess.mean(-1) <= allowed), f"{subject}: {values.mean(-1)} > {bounds.mean(-1)}"


def assert_within_1_db(measured, stated, subject, may_be_high=False):
    assert_at_most(measured, ONE_DB * stated, f"{subject} is too low")
    if not may_be_high:
        assert_at_most(stated, ONE_DB * measured, f"{subject} is too high")


def by_frame(x):
    return np.reshape(x, (FRAMES, -1)).mean(1)


def random_words(link):
    return np.random.default_rng(0).integers(0, 2, (FRAMES, link.num_info_bits)).astype("float32")


def check_energy(link):
    s = link.replace(tx_front_end=None).transmitter(random_words(link))
    energy_per_bit = np.sum(np.abs(s) ** 2) / (FRAMES * link.num_info_bits)
    assert energy_per_bit / float(link.ebnodb2no(0.0)) == pytest.approx(1, rel=0.03)


def check_llrs(bits, llr, ebno_db):
    """No scale beyond 1 dB makes the LLRs more informative."""
    signed = (2 * bits - 1) * llr.astype(float)
    scales = ONE_DB ** np.array([-20.0, -10, -6, -4, -3, -2, -1, 0, 1, 2, 3, 4, 6, 10])
    losses = np.array([np.logaddexp(0, -scale * signed).mean(1) for scale in scales])
    near = losses[6:9][losses[6:9].mean(1).argmin()]
    # Without wrong bits, larger LLRs always look better. The loss of a few such bits is allowed.
    best = losses[losses.mean(1).argmin()] + 10 / signed.size
    assert_at_most(near, best, f"the loss of the LLRs at {ebno_db} dB")


def check_no_eff(link, bits, x_hat, no_eff, ebno_db):
    ratios = np.abs(x_hat - np.reshape(link.mapper(bits), x_hat.shape)) ** 2 / no_eff
    # Errors in a null of the channel leave no residual. So if EP cannot explain a frame, it knows
    # only an upper bound of their power, which is the MMSE's.
    is_bound = isinstance(link.equalizer, afdm.EPEqualizer)
    assert_within_1_db(by_frame(ratios), np.ones(FRAMES), f"no_eff at {ebno_db} dB", is_bound)


def check_soft_outputs(link, points=POINTS):
    seen = []

    def demapper(x_hat, no_eff):
        seen[:] = x_hat, no_eff
        return link.demapper(x_hat, no_eff, soft=True)

    is_detector = isinstance(link.equalizer, afdm.Detector)
    watched = link if is_detector else link.replace(stages={"demapper": demapper})
    for ebno_db in points:
        bits, llr = send(watched, ebno_db, soft=True)
        check_llrs(bits, llr, ebno_db)
        if not is_detector:
            check_no_eff(link, bits, *seen, ebno_db)


def check_err_var(link, ebno_db):
    config.seed, no, frame = 1, link.ebnodb2no(float(ebno_db)), link.frame
    r, h = link.channel(link.transmitter(random_words(link)), no)
    h_hat, err_var = link.estimator(r, no)
    reach = [(0, 0)] * (h.ndim - 1) + [(0, h_hat.shape[-1] - h.shape[-1])]
    errors = np.sum(np.abs(h_hat - np.pad(h, reach)) ** 2, -1)
    used = slice(frame.prefix_length, frame.prefix_length + N)
    measured, stated = (by_frame(x[..., used]) for x in (errors, np.asarray(err_var)))
    # Before the decoder has run, the data hide which taps are weak. So the estimator is wary.
    is_wary = link.estimator.num_decoder_rounds > 0
    assert_within_1_db(measured, stated, f"err_var at {ebno_db} dB", is_wary)


def check_bound(link, rates, c):
    # Errors come in bursts, so a few frames show the mean only where most of them have errors.
    is_measured = np.mean(rates > 0, 1) > 0.5
    points = np.array(POINTS)[is_measured][:2]
    model = link.channel.model
    bound = afdm.theory.matched_filter_ber(link.frame, model, points, c["bits"], num_draws=128)
    found = rates[is_measured][:2]
    assert_at_most(np.broadcast_to(bound[:, None], found.shape), found, "the matched-filter bound")


def better_links(link, c):
    if name := BETTER.get(c["receiver"]):
        yield name, link.replace(equalizer=RECEIVERS[name](link.frame, c["bits"]))
    if csi := KNOWLEDGE[c["csi"]][1]:
        yield csi, link.replace(csi=csi)


def check(c):
    link = build(c)
    check_energy(link)
    rates = error_rates(link)
    assert_at_most(rates[1:], rates[:-1], "the error rate, with less noise")
    for name, better in better_links(link, c):
        assert_at_most(error_rates(better), rates, f"the error rate with {name}")
    if not c["is coded"]:  # A code may beat the bound of single symbols.
        check_bound(link, rates, c)
    # The pilot of OTFS is a peak in time. A front end clips it, and so biases every symbol alike.
    has_peak = c["waveform"] == "OTFS" and c["csi"] in ("estimated", "refined")
    if not (has_peak and c["front end"] in ("ADC", "amplifier")):
        check_soft_outputs(link)
    # Behind a front end, the estimator sees other taps than those of the channel.
    if link.frame.pilots is not None and c["front end"] == "none":
        for ebno_db in POINTS:
            check_err_var(link, ebno_db)


SLOW = [pytest.mark.slow, pytest.mark.seconds(12)]


@pytest.mark.parametrize(
    "seed", [pytest.param(x, marks=pytest.mark.ci if x in (0, 1, 3) else SLOW) for x in range(48)]
)
def test_a_link_with_default_settings(seed):
    check(draw(seed))


PLAIN = {name: values[0] for name, values in OPTIONS.items()} | {"model": "fast", "bits": 6}


@pytest.mark.ci
def test_the_checks_find_a_receiver_that_claims_too_much():
    link = build(PLAIN).replace(rx_front_end=afdm.ADC(5), distortion="ignored")
    with pytest.raises(AssertionError, match="LLRs"):
        check_soft_outputs(link, [30])
    mmse = link.equalizer

    def boasting(r, h, no):
        x_hat, no_eff = mmse(r, h, no)
        return x_hat, no_eff / 1.5

    with pytest.raises(AssertionError, match="no_eff at 50 dB is too low"):
        check_soft_outputs(build(PLAIN | {"model": "static"}).replace(equalizer=boasting), [50])
    rates = error_rates(link)
    with pytest.raises(AssertionError, match="less noise"):
        assert_at_most(rates[1:], rates[:-1], "with less noise")
