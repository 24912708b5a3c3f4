"""The models in ``stored/0.4``, which hold what that release added."""

import numpy as np
from links_of_0_3 import Shelf
from sionna.phy import config

import sionna_afdm as afdm

FRAME = afdm.Frame(afdm.AFDM(16, max_doppler=1), "cpp", 1, num_tx_ant=2, allow_overlap=True)


def timed():
    snapshots = afdm.FixedTaps(np.exp(0.2j * np.arange(40))[None, :, None], 2e4)
    paths = afdm.RayleighPaths([0, 2], max_doppler=0.1, pulse=afdm.RaisedCosine(0.5, 1))
    uplink = afdm.Uplink(FRAME, [snapshots, paths], timing_errors=[1, 0])
    encoder = afdm.LDPC5GEncoder(40, 128)
    code = {"encoder": encoder, "decoder": afdm.LDPC5GDecoder(encoder), "rv": (0, 2)}
    link = afdm.Link(FRAME, uplink, **code, harq_interval=1e-3)
    parts = [afdm.PhaseNoise(FRAME, 100), afdm.ClockOffset(2e4)]
    return Shelf([link, afdm.StreamChannel(FRAME, paths), afdm.StreamFrontEnd(parts, 2)])


def outputs(shelf):
    config.seed = 9
    link, channel, front_end = shelf.items
    x = np.exp(1j * np.arange(200.0).reshape(2, 100) ** 2)
    return [link(2, 5.0, soft=True)[1], channel(front_end(x), 0.1)]
