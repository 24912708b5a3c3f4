"""The pilots and the waveforms that the library chooses for a channel."""

import re

import pytest

import sionna_afdm as afdm


@pytest.mark.parametrize(
    ("delay", "shift", "kind"),
    [
        (255, 0.1, afdm.EmbeddedPilots),
        (256, 0.1, afdm.SparsePilots),
        (256, 0.2, afdm.EmbeddedPilots),
    ],
)
def test_only_a_wide_and_slow_channel_gets_sparse_pilots(delay, shift, kind):
    paths = afdm.RayleighPaths([0, delay], max_doppler=shift)
    assert afdm.EmbeddedPilots.for_channel(paths) == kind(delay, shift)


def test_pilots_cover_the_pulse_and_the_offset():
    pulse = afdm.RaisedCosine(0, 6)
    paths = afdm.RayleighPaths([0, 1.5], max_doppler=1, doppler_offset=-2, pulse=pulse)
    found = afdm.SuperimposedPilots.for_channel(paths, energy_share=0.3)
    assert found == afdm.SuperimposedPilots(14, 3.0, 0.3)


def test_a_model_must_state_its_bounds():
    with pytest.raises(ValueError, match="does not state its max_delay"):
        afdm.EmbeddedPilots.for_channel(lambda frame, batch_size: None)


@pytest.mark.parametrize(
    ("size", "pilots", "margin"),
    [
        (122, afdm.EmbeddedPilots(10, 1.0), 1),
        (121, afdm.EmbeddedPilots(10, 1.0), 0),
        (4096, afdm.SparsePilots(300, 0.05), 0),
    ],
)
def test_afdm_has_a_margin_if_it_leaves_room_for_data(size, pilots, margin):
    """With a margin, the pilot and its zeros take 2 × (11 × 5 - 1) + 1 = 109 symbols."""
    waveform = afdm.AFDM(size, max_doppler=pilots.max_doppler)
    assert afdm.Frame(waveform, "zp", 300, pilots=pilots).waveform.doppler_margin == margin


@pytest.mark.parametrize(
    ("waveform", "pilots", "shift"),
    [
        (afdm.AFDM(256, max_doppler=1), afdm.EmbeddedPilots(10, 1.0), 5),
        (afdm.AFDM(256, max_doppler=1), afdm.EmbeddedPilots(10, 0.5), 3),
        (afdm.AFDM(256, max_doppler=1), afdm.SuperimposedPilots(10, 1.0), 3),
        (afdm.AFDM(256, max_doppler=1), None, 3),
        (afdm.AFDM(256, max_doppler=1, doppler_margin=0), afdm.EmbeddedPilots(10, 1.0), 3),
        (afdm.AFDM(256, c1=3 / 512), afdm.EmbeddedPilots(10, 1.0), 3),
        (afdm.AFDM(112, max_doppler=1), afdm.EmbeddedPilots(10, 1.0), 3),
    ],
)
def test_a_frame_adds_a_margin_that_is_needed_fits_and_was_left_open(waveform, pilots, shift):
    frame = afdm.Frame(waveform, "zp", 10, pilots=pilots)
    assert 2 * frame.num_subcarriers * frame.waveform.c1 == pytest.approx(shift)
    assert frame.replace(pilots=None).waveform == waveform
    assert afdm.Frame.from_config(frame.get_config()) == frame


@pytest.mark.parametrize(
    ("options", "zeros"), [({}, 4), ({"doppler_margin": 0}, 2), ({"num_zeros": 1}, 1)]
)
def test_ofdm_gets_a_margin_too(options, zeros):
    frame = afdm.Frame(afdm.OFDM(64), "cp", 3, pilots=afdm.EmbeddedPilots(3, 1.0, **options))
    assert frame.num_data_symbols == 64 - 4 * (2 * zeros + 1)
    assert afdm.Frame.from_config(frame.get_config()) == frame


def test_each_segment_of_a_slot_gets_the_margin():
    slot = afdm.BlockWaveform(afdm.AFDM(64, max_doppler=1), 2)
    frame = afdm.Frame(slot, "cpp", 3, num_blocks=2, pilots=afdm.EmbeddedPilots(3, 2.0))
    assert frame.block.waveform.c1 == 5 / 128


@pytest.mark.parametrize(
    ("waveform", "doppler"),
    [
        (afdm.AFDM(256, c1=40 / 512), 0.1),
        (afdm.AFDM(16, max_doppler=0), 2.0),
        (afdm.AFDM(64, max_doppler=1, doppler_margin=4), 1.0),
        (afdm.AFDM(256, max_doppler=1), 1.0004),
    ],
)
def test_the_advised_waveform_separates_the_paths(waveform, doppler):
    advice = re.search(r"Use AFDM\((\d+), max_doppler=(\d+)\)", waveform.path_overlap(10, doppler))
    assert afdm.AFDM(int(advice[1]), max_doppler=int(advice[2])).path_overlap(10, doppler) is None


def test_grids_are_closest_to_a_square():
    assert afdm.OTFS.of_size(48) == afdm.OTFS(8, 6)
    assert afdm.DFTsOFDM(48) == afdm.DFTsOFDM(48, 8)
    assert afdm.DFTsOFDM(48).replace(num_subcarriers=100).spread_size == 10
