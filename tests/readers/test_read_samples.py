import os
from pathlib import Path

import numpy as np
import pytest
from reader_files import notes, refusal

from torchrom.data.readers import read_operator, read_snapshots

FOLDER = Path(os.environ.get("TORCHROM_SAMPLE_DATA", ""))
pytestmark = pytest.mark.skipif(
    not os.environ.get("TORCHROM_SAMPLE_DATA"), reason="TORCHROM_SAMPLE_DATA is unset"
)


@pytest.mark.parametrize(
    ("name", "hints", "shape", "note"),
    [
        ("pysindy_kdv.mat", {"periodic": True}, (1, 201, 1, 512), "is noise"),
        ("pinns_burgers_shock.mat", {}, (1, 100, 1, 256), "taken as bounded"),
        ("opinf_basis_example.npy", {"shape": [400]}, (1, 200, 3, 400), "3 channels of 400"),
        ("pydmd_heat_90.npy", {"shape": [21, 21]}, (1, 100, 1, 21, 21), "in C order"),
        (
            "neuralop_burgers_test_16.pt",
            {"variable": "y", "axes": "stx"},
            (400, 17, 1, 16),
            "400 trajectories",
        ),
        ("iris_ostia_monthly.nc", {"periodic": [True, False]}, (1, 54, 1, 432, 18), "(26.4 %)"),
    ],
)
def test_snapshots(name, hints, shape, note):
    snapshots = read_snapshots(FOLDER / name, **hints)
    assert snapshots.load().shape == shape and note in notes(snapshots)


def test_stacked_channels_keep_their_scales():
    loaded = read_snapshots(FOLDER / "opinf_basis_example.npy", shape=[400]).load()
    assert np.log10(loaded.mean((0, 1, 3)).numpy()).tolist() == pytest.approx([2, 5, -1.3], abs=0.3)


def test_an_initial_condition_called_x_is_no_coordinate():
    assert "data.variable=y" in refusal(FOLDER / "neuralop_burgers_test_16.pt")


def test_operator():
    operator = read_operator(FOLDER / "pyamg_recirc_flow.mat")
    assert operator.shape == (225, 225) and operator.nnz == 1849
