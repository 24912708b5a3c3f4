"""``FixedPaths`` with angles, against the gains of each antenna written out."""

import keras
import numpy as np
import pytest
from support import assert_agrees, measure

import sionna_afdm as afdm

SINGLE = afdm.Frame(afdm.AFDM(32, max_doppler=1), "zp", 12)
FRAME = SINGLE.with_antennas(1, 3)
# The first two paths differ in angle alone, so their power depends on the antenna.
PATHS, ANGLES = ([0.6, 0.5j, -0.6], [1, 1, 3], [0.4, 0.4, -1]), [0.3, -0.2, np.pi / 2]
MODEL = afdm.FixedPaths(*PATHS, angles=ANGLES, antenna_spacing=0.4)


def written_out(spacing, pulse=None):
    gains = [
        [
            [
                g * np.exp(-2j * np.pi * spacing * a * np.sin(x))
                for g, x in zip(PATHS[0], ANGLES, strict=True)
            ]
        ]
        for a in range(3)
    ]
    return afdm.FixedPaths(gains, *PATHS[1:], pulse)


@pytest.mark.parametrize(("spacing", "pulse"), [(0.5, None), (2, afdm.RaisedCosine(0.5, 4))])
def test_the_taps_and_their_power(spacing, pulse):
    model = afdm.FixedPaths(*PATHS, pulse, angles=ANGLES, antenna_spacing=spacing)
    channel = afdm.DoublySelectiveChannel(FRAME, model)
    expected = afdm.DoublySelectiveChannel(FRAME, written_out(spacing, pulse)).draw_taps(2)
    np.testing.assert_allclose(channel.draw_taps(2), expected, atol=1e-6)
    assert channel.mean_power == pytest.approx(np.mean(np.sum(np.abs(expected) ** 2, -1)), 1e-5)


def test_a_model_is_saved_and_loaded():
    loaded = keras.saving.deserialize_keras_object(keras.saving.serialize_keras_object(MODEL))
    assert loaded == MODEL != afdm.FixedPaths(*PATHS, angles=ANGLES)


@pytest.mark.filterwarnings("ignore::sionna_afdm.SimulationWarning")
def test_a_link_is_saved_and_its_sweep_resumes(tmp_path):
    link, path = afdm.Link(FRAME, MODEL), tmp_path / "sweep.json"
    options = {"batch_size": 64, "graph_mode": None}
    first = measure(link, [-4], 64, checkpoint=path, **options)
    link.save(tmp_path / "link.keras")
    loaded = keras.saving.load_model(tmp_path / "link.keras")
    assert measure(loaded, [-4], 64, checkpoint=path, **options).seconds == first.seconds
    resumed = measure(loaded, [-4], 192, checkpoint=path, **options)
    whole = measure(afdm.Link(FRAME, written_out(0.4)), [-4], 192, **options)
    assert resumed.ber == whole.ber != first.ber
    other = afdm.Link(FRAME, afdm.FixedPaths(*PATHS, angles=[0.3, 0.2, 1], antenna_spacing=0.4))
    with pytest.raises(afdm.CheckpointError, match="angles"):
        measure(other, [-4], 256, checkpoint=path, **options)


@pytest.mark.slow
def test_one_path_gains_the_size_of_the_array():
    model = afdm.FixedPaths([1], [2], [0.3], angles=[0.7])
    expected = afdm.theory.awgn_ber(3 / FRAME.ebnodb2no(-2.0, 2), 2)
    assert_agrees(measure(afdm.Link(FRAME, model), [-2], 2048), expected)
    for theory in (afdm.theory.mmse_ber, afdm.theory.matched_filter_ber):
        np.testing.assert_allclose(theory(FRAME, model, -2.0), expected, rtol=1e-3)


@pytest.mark.slow
def test_each_user_of_an_uplink_has_angles_of_its_own():
    frame, other = SINGLE.with_antennas(2, 3), afdm.FixedPaths([1], [0], [0], angles=[np.pi / 6])
    h = afdm.DoublySelectiveChannel(frame, afdm.Uplink(frame, [other, MODEL])).draw_taps(1)
    np.testing.assert_allclose(h[0, :, 0, 0, 0], [1, -1j, -1], atol=1e-6)
    expected = afdm.DoublySelectiveChannel(FRAME, written_out(0.4)).draw_taps(1)
    np.testing.assert_allclose(h[:, :, 1:], expected, atol=1e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"angles": [0, -30, 10]}, "-30.*np.deg2rad.*-0.524"),
        ({"angles": [0, 1]}, "must have 3 entries"),
        ({"angles": [0, 1, np.nan]}, "finite"),
        ({"antenna_spacing": 0}, "must be > 0"),
        ({"angles": None, "antenna_spacing": 0.4}, "no effect without angles"),
        ({"gains": np.ones((3, 1, 3))}, r"Give gains \[3\]"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(ValueError, match=message):
        afdm.FixedPaths(**MODEL.arguments() | change)


def test_units_and_frames_that_do_not_fit():
    afdm.FixedPaths([1], [0], [0], angles=np.float32([np.pi / 2]))
    with pytest.warns(afdm.SimulationWarning, match="0.005 looks like metres"):
        afdm.FixedPaths(*PATHS, angles=ANGLES, antenna_spacing=0.005)
    for frame, message in ((SINGLE, "num_rx_ant=2"), (SINGLE.with_antennas(2, 3), "num_tx_ant=1")):
        with pytest.raises(ValueError, match=message):
            afdm.DoublySelectiveChannel(frame, MODEL)
    for frame, message in ((SINGLE, "has angles"), (FRAME, "no antenna axes")):
        with pytest.raises(ValueError, match=message):
            afdm.theory.conditional_pep(frame, MODEL, np.ones(32), 0.1)
