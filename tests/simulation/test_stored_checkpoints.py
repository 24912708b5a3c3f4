"""The checkpoints of earlier releases open whole, and are never extended."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import TESTS, measure, small

import sionna_afdm as afdm

FILES = sorted(TESTS.glob("stored/**/sweep_*.json"))


@pytest.mark.parametrize("stored", FILES, ids=lambda x: f"{x.parent.name}/{x.stem}")
def test_a_file_opens_with_all_its_counts_and_stays_as_it_is(stored, tmp_path):
    content, path = json.loads(stored.read_text()), Path(shutil.copy(stored, tmp_path))
    with pytest.raises(afdm.CheckpointError, match="SweepResult.load still reads"):
        measure(afdm.Link(*small()), [0, 10], 192, 64, checkpoint=path)
    assert path.read_bytes() == stored.read_bytes()
    result = afdm.SweepResult.load(path)
    assert result.run == content["run"]
    assert result.ebno_db.tolist() == [point["ebno_db"] for point in content["points"]]
    for index, point in enumerate(content["points"]):
        counts = point["counts"]
        assert result.num_frames[index] == counts["frames"]
        assert result.status[index] == point["status"]
        if "trials" not in counts and counts["bits"]:
            np.testing.assert_allclose(result.ber[index], counts["bit_errors"] / counts["bits"])


def test_no_description_extends_a_file_of_another_revision(tmp_path):
    path = shutil.copy(TESTS / "stored" / "0.2" / "sweep_function.json", tmp_path)
    with pytest.raises(afdm.CheckpointError, match="must not be mixed"):
        measure(afdm.Link(*small()), [0], 192, 64, checkpoint=path, description="own")
