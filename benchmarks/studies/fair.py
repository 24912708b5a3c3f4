"""AFDM, OTFS and OFDM with equal time, bandwidth, energy, code, estimator and equalizer."""

import csv
import functools
import warnings
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import tensorflow as tf
from sionna.phy import config

import sionna_afdm as afdm
from benchmarks.common import DOCS, table
from benchmarks.studies import curve

#: A slot at a spacing of 15 kHz. One long segment takes the same 4,125 samples.
_SIZE, _SEGMENTS, _PREFIX, _BANDWIDTH = 256, 15, 19, 3.84e6
_LONG_GRID, _LONG_PREFIX = (512, 8), 29
_ESNO_DB = (5, 10, 15, 20, 25)
#: The batches that choose an MCS, and the new frames that then measure it.
_TRIAL_BATCHES, _FRAMES, _BATCH = 2, 768, 128
#: A 5G LDPC word needs at least this much more information a sent bit than its rate.
_CODE_MARGIN = 0.03
#: So many of the most promising MCS are decoded.
_NUM_DECODED = 5
_ON_LAND = {"name": "TDL-C300", "carrier_frequency": 4e9}
_SATELLITE = {"name": "NTN-TDL-D", "carrier_frequency": 2e9, "delay_spread": 100e-9}
#: What precompensation leaves of the satellite's Doppler shift, in Hz.
_RESIDUAL_SHIFT = 400.0
CHANNELS = {f"{x} km/h": _ON_LAND | {"speed": x / 3.6} for x in (3, 120, 500)}
CHANNELS["Satellite"] = _SATELLITE | {"speed": 120 / 3.6}
SYSTEMS = (
    "OFDM slot, one tap",
    "OFDM slot",
    "AFDM slot",
    "CP-OTFS",
    "AFDM, one segment",
    "OTFS, one segment",
)


class System(NamedTuple):
    """All of a link but its code."""

    channel: afdm.DoublySelectiveChannel
    equalizer: Any
    estimator: afdm.ChannelEstimator
    pilots: str

    def link(self, **options: Any) -> afdm.Link:
        """With this code or modulation."""
        frame = self.channel.frame
        return afdm.Link(frame, self.channel, self.equalizer, csi=self.estimator, **options)


def _system(name: str, channel: str, pilots: str) -> System:
    is_long = "one segment" in name
    count, guard = (1, _LONG_PREFIX) if is_long else (_SEGMENTS, _PREFIX)
    n, options = np.prod(_LONG_GRID) if is_long else _SIZE * _SEGMENTS, dict(CHANNELS[channel])
    grid = afdm.Frame(afdm.OFDM(n), "cp", guard, bandwidth=_BANDWIDTH)
    offset = _RESIDUAL_SHIFT / grid.subcarrier_spacing * (channel == "Satellite")
    paths = afdm.RayleighPaths.from_profile(
        frame=grid, pulse=afdm.RaisedCosine(0, 4), doppler_offset=offset, **options
    )
    bounds = paths.max_delay, max(map(abs, paths.doppler_range))
    if "OTFS" in name:
        waveform: Any = afdm.OTFS(*_LONG_GRID) if is_long else afdm.OTFS(_SIZE, _SEGMENTS)
    elif is_long:
        waveform = afdm.AFDM(n, max_doppler=bounds[1], doppler_margin=1)
    else:
        segment = (
            afdm.OFDM(_SIZE) if "OFDM" in name else afdm.AFDM(_SIZE, max_doppler=bounds[1] / count)
        )
        waveform = afdm.BlockWaveform(segment, count)
    layouts = {
        "embedded": afdm.EmbeddedPilots(*bounds),
        "in each segment": afdm.SparsePilots(*bounds),
        "1 segment": afdm.BlockPilots(*bounds, [7]),
        "2 segments": afdm.BlockPilots(*bounds, [3, 11]),
        "4 segments": afdm.BlockPilots(*bounds, [1, 5, 9, 13]),
    }
    frame = afdm.Frame(
        waveform, "cpp", guard, bandwidth=_BANDWIDTH, num_blocks=count, pilots=layouts[pilots]
    )
    equalizer = (afdm.OneTapEqualizer if "one tap" in name else afdm.BandedMMSEEqualizer)(frame)
    layer = afdm.DoublySelectiveChannel(frame, paths, normalize="mean")
    return System(
        layer,
        equalizer,
        afdm.ChannelEstimator(frame, 0, doppler_spectrum="flat", calibrated=False),
        pilots,
    )


def _ebno_db(link: afdm.Link, esno_db: float) -> float:
    return esno_db + 10 * float(np.log10(link.ebnodb2no(0.0)))


def _information(system: System) -> float:
    """The bits a sample that the LLRs of 64-QAM carry at an Es/N0 of 15 dB."""
    link, config.seed = system.link(num_bits_per_symbol=6), 1
    rate = afdm.theory.achievable_rate(link, _ebno_db(link, 15), inputs="llr", num_draws=512)
    return float(rate) * link.peak_spectral_efficiency / 6


@functools.cache
def best_system(name: str, channel: str) -> System:
    """With the pilots that suit it best. A slot has several layouts to choose from."""
    warnings.simplefilter("ignore", afdm.SeparabilityWarning)
    if "slot" not in name:
        return _system(name, channel, "embedded")
    segments = {"3 km/h": "1 segment", "120 km/h": "2 segments", "Satellite": "2 segments"}
    layouts = "in each segment", segments.get(channel, "4 segments")
    return max((_system(name, channel, x) for x in layouts), key=_information)


@functools.cache
def _blocks(num_symbols: int) -> list[afdm.TransportBlock]:
    return [afdm.TransportBlock(mcs, num_symbols) for mcs in range(29)]


def _delivered(block: afdm.TransportBlock, margins: np.ndarray) -> float:
    """The mean bits that arrive, if each LLR has the size and the error of these ``margins``."""
    bits = np.random.default_rng(0).integers(0, 2, (1, block.k)).astype(np.float32)
    found = block.decode(margins * (2 * block.encode(bits) - 1))
    return block.k * float(np.mean(np.all(found == bits, 1)))


def _best_block(system: System, esno_db: float) -> afdm.TransportBlock:
    """The MCS that delivers most over a few frames. All MCS of one QAM get the same LLRs.

    The information in the LLRs tells which of them are worth decoding.
    """
    blocks, promised, margins = _blocks(system.channel.frame.num_data_symbols), {}, {}
    for bits in (2, 4) if esno_db < 12 else (4, 6):
        link, config.seed = system.link(num_bits_per_symbol=bits), 2
        trials = [link(_BATCH, _ebno_db(link, esno_db), soft=True) for _ in range(_TRIAL_BATCHES)]
        margins[bits] = np.vstack([(2 * c - 1) * llr for c, llr in trials])
        lost = np.asarray(tf.math.softplus(-margins[bits])) / np.log(2)
        for block in (x for x in blocks if x.qam_bits == bits):
            words = np.array_split(lost, block.num_code_blocks, 1)
            worst = 1 - np.max([x.mean(1) for x in words], 0)
            promised[block] = block.k * np.mean(worst > block.k / block.n + _CODE_MARGIN)
    likely = sorted(promised, key=promised.__getitem__)[-_NUM_DECODED:]
    return max(likely, key=lambda block: _delivered(block, margins[block.qam_bits]))


def _efficiency(link: afdm.Link, esno_db: float, frames: int = _FRAMES) -> np.ndarray:
    """With the ends of its interval."""
    result = curve(link, None, frames, _BATCH, esno_db=[esno_db], graph_mode=None)
    return np.ravel(result.curve("spectral_efficiency")[1:])


def _cell(found: np.ndarray) -> str:
    rate, low, high = found
    return f"{rate:.2f} ± {(high - low) / 2:.2f}"


def _draw(found: dict[tuple[str, str], np.ndarray]) -> None:
    with plt.style.context(afdm.plots.PAPER_STYLE):
        figure, axes = plt.subplots(2, 2, figsize=(7.2, 5.4), sharey=True)
        for ax, channel in zip(axes.flat, CHANNELS, strict=True):
            for name in SYSTEMS:
                rate, low, high = found[channel, name].T
                ax.errorbar(_ESNO_DB, rate, [rate - low, high - rate], label=name, elinewidth=0.6)
            ax.set(title=channel, xlabel="$E_s/N_0$ (dB)")
            ax.grid(alpha=0.25)
        for ax in axes[:, 0]:
            ax.set_ylabel("spectral efficiency (bit/s/Hz)")
        axes[0, 0].legend()
        figure.savefig(DOCS / "figures" / "fair.png", dpi=200)


def comparison() -> str:
    """The spectral efficiency of the best MCS, with estimated channels, as a PNG and a CSV."""
    found, rows = {}, []
    for channel in CHANNELS:
        for name in SYSTEMS:
            system = best_system(name, channel)
            links = {x: system.link(code=_best_block(system, x)) for x in _ESNO_DB}
            found[channel, name] = np.array([_efficiency(link, x) for x, link in links.items()])
            schemes = [link.code.mcs for link in links.values()]
            print(channel, name, schemes, found[channel, name][:, 0].round(2), flush=True)
            share = system.channel.frame.num_data_symbols / system.channel.frame.num_samples
            cells = map(_cell, found[channel, name])
            rows.append((channel, name, system.pilots, f"{share:.0%}", *cells))
    _draw(found)
    header = ["Channel", "System", "Pilots", "Data", *(f"{x} dB" for x in _ESNO_DB)]
    with (DOCS / "figures" / "fair.csv").open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([header, *rows])
    return ""


def iterative() -> str:
    """The same at 500 km/h and 15 dB, with EP and two rounds with the decoder for all."""
    rows = []
    for name in SYSTEMS[1:]:
        system, found = best_system(name, "500 km/h"), []
        frame = system.channel.frame
        for block in _blocks(frame.num_data_symbols)[_best_block(system, 15).mcs :]:
            strong = system._replace(equalizer=afdm.EPEqualizer(frame, block.qam_bits))
            found.append(_efficiency(strong.link(code=block, num_turbo_iter=2), 15, _FRAMES // 3))
            if found[-1][2] < 0.9 * max(x[0] for x in found):
                break
        rows.append((name, _cell(max(found, key=lambda x: x[0]))))
        print(rows[-1], flush=True)
    return table(["System", "bit/s/Hz"], rows)
