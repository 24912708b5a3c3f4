"""The pilots and the waveforms that the library chooses for a channel."""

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
        (110, afdm.EmbeddedPilots(10, 1.0), 1),
        (109, afdm.EmbeddedPilots(10, 1.0), 0),
        (4096, afdm.SparsePilots(300, 0.05), 0),
    ],
)
def test_afdm_has_a_margin_if_it_leaves_room_for_data(size, pilots, margin):
    """With a margin, the pilot and its zeros take 2 × (11 × 5 - 1) + 1 = 109 symbols."""
    assert afdm.AFDM.for_pilots(size, pilots).doppler_margin == margin


def test_grids_are_closest_to_a_square():
    assert afdm.OTFS.of_size(48) == afdm.OTFS(8, 6)
    assert afdm.DFTsOFDM(48) == afdm.DFTsOFDM(48, 8)
    assert afdm.DFTsOFDM(48).replace(num_subcarriers=100).spread_size == 10
