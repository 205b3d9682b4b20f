import h5py
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from reader_files import WRITERS, fields, netCDF4, noise, notes, refusal

from torchrom.data.readers import read_snapshots

U = noise(12, 6, 5)


@pytest.mark.parametrize("name", ["c.npy", "v5.mat", "u.pt", "u.h5"])
def test_folder_in_natural_order(tmp_path, either_way, name):
    for step, frame in enumerate(U):
        WRITERS[name](tmp_path / f"u_{step}_{name}", u=frame)
    (tmp_path / "README.txt").write_text("Run of Monday")
    assert "left out: README.txt" in notes(read_snapshots(tmp_path))
    for path, axes in [(tmp_path, None), (tmp_path / "u_*", "xy"), (tmp_path, "txy")]:
        assert_array_equal(fields(path, axes=axes)[0, :, 0], U)


@pytest.mark.parametrize(
    "names", [["u_0.25", "u_0.5", "u_1"], ["u.2", "u.10", "u.11"], ["v1.1", "v1.2", "v1.10"]]
)
def test_numbers_in_names(tmp_path, names):
    for name, frame in zip(names, U, strict=False):
        np.save(tmp_path / f"{name}.npy", frame)
    assert_array_equal(fields(tmp_path)[0, :, 0], U[:3])


def test_each_file_brings_its_time(tmp_path):
    for step, time in enumerate([0.5, 0.0, 2.0]):
        np.savez(tmp_path / f"{step}.npz", u=U[step].T, x=np.arange(6), y=np.arange(5), t=time)
    snapshots = read_snapshots(tmp_path)
    assert snapshots.times.tolist() == [0, 0.5, 2]
    assert_array_equal(snapshots.load()[0, :, 0], U[[1, 0, 2]])


def test_files_of_several_steps(tmp_path, either_way):
    for number, part in enumerate([slice(5), slice(5, 12)]):
        np.savez(tmp_path / f"part{number}.npz", u=U[part, 0:6, 0], t=np.arange(12)[part])
        np.save(tmp_path / f"run{number}.npy", U[..., number])
    assert_array_equal(fields(tmp_path / "part*")[0, :, 0], U[..., 0])
    assert_array_equal(fields(tmp_path / "run*", axes="tx")[:, :, 0], np.moveaxis(U, 2, 0)[:2])
    assert "several series of numbered files: part*.npz, run*.npy" in refusal(tmp_path)


def test_faults_of_a_series(tmp_path):
    assert "holds no files" in refusal(tmp_path)
    assert "No file matches" in refusal(tmp_path / "*.npy")
    for step in (0, 1, 3):
        np.save(tmp_path / f"u{step}.npy", U[step])
    assert "jumps from u1.npy to u3.npy" in notes(read_snapshots(tmp_path))
    np.save(tmp_path / "u2.npy", np.where(U[2] > 1, np.nan, U[2]))
    assert "In u2.npy: Snapshot 2" in refusal(tmp_path)
    np.save(tmp_path / "u2.npy", U[2, 1:])
    assert "(5, 5) in u2.npy does not match array (6, 5) in u0.npy" in refusal(tmp_path)


def test_a_short_axis_may_be_channels(tmp_path):
    for step in range(2):
        np.save(tmp_path / f"u{step}.npy", U[step, :2])
    assert "data.axes=cx" in refusal(tmp_path)


def test_one_hdf5_group_per_step(tmp_path):
    with h5py.File(tmp_path / "u.h5", "w") as file:
        for step, frame in enumerate(U):
            file[f"step{step}/u"] = frame
            file[f"step{step}"].attrs["time"] = step / 4
    assert "'data.variable=step*/u'" in refusal(tmp_path / "u.h5")
    snapshots = read_snapshots(tmp_path / "u.h5", variable="u")
    assert_array_equal(snapshots.load()[0, :, 0], U)
    assert snapshots.times[-1] == 2.75


def test_pdebench_arrays(tmp_path, either_way):
    values = noise(3, 5, 6).astype("f4")
    with h5py.File(tmp_path / "advection.hdf5", "w") as file:
        file["tensor"] = values
        file["x-coordinate"] = (np.arange(6, dtype="f4") + 0.5) / 6
        file["t-coordinate"] = np.arange(6, dtype="f4") / 100
    snapshots = read_snapshots(tmp_path / "advection.hdf5")
    assert_array_equal(snapshots.load()[:, :, 0], values)
    assert snapshots.times.tolist() == pytest.approx([0, 0.01, 0.02, 0.03, 0.04], abs=1e-15)
    assert snapshots.grid.bounds[0] == pytest.approx((0, 1), abs=1e-6)


@pytest.mark.parametrize("samples", [1, 3])
def test_pdebench_groups(tmp_path, either_way, samples):
    values = noise(samples, 4, 4, 4, 2)
    with h5py.File(tmp_path / "reaction.h5", "w") as file:
        for number, sample in enumerate(values):
            file[f"{number:04}/data"] = sample
            for name, spacing in zip("xyt", (1, 2, 3), strict=True):
                file[f"{number:04}/grid/{name}"] = spacing * np.arange(4, dtype="f4")
    snapshots = read_snapshots(tmp_path / "reaction.h5")
    assert_array_equal(snapshots.load(), np.einsum("styxc->stcxy", values))
    assert snapshots.grid.spacing == (1, 2) and snapshots.times.tolist() == [0, 3, 6, 9]


def test_the_well(tmp_path, either_way):
    pressure, velocity, depth = noise(4, 4, 4), noise(2, 4, 4, 4, 2), noise(2, 4, 4)
    path = tmp_path / "well.hdf5"
    with h5py.File(path, "w") as file:
        file.update({f"dimensions/{name}": np.arange(4, dtype="f4") for name in ("time", "x", "y")})
        file["dimensions"].attrs["spatial_dims"] = ["x", "y"]
        file.update(
            {"t0_fields/pressure": pressure, "t0_fields/depth": depth, "t1_fields/velocity": velocity}
        )
        file["t0_fields/pressure"].attrs["sample_varying"] = False
        file["t0_fields/depth"].attrs["time_varying"] = False
        file.create_group("boundary_conditions/a").attrs.update(bc_type="PERIODIC", associated_dims=["x"])
        file.create_group("boundary_conditions/b").attrs.update(bc_type="wall", associated_dims="y")
    snapshots = read_snapshots(path)
    assert snapshots.grid.periodic == (True, False) and "as the file states" in notes(snapshots)
    assert_array_equal(snapshots.load()[:, :, 0], [pressure, pressure])
    assert_array_equal(snapshots.load()[:, :, 1:], np.moveaxis(velocity, -1, 2))
    assert_array_equal(fields(path, variable=["depth", "velocity"])[:, 3, 0], depth)
    assert read_snapshots(path, periodic=False).grid.periodic == (False, False)


def test_netcdf_files_that_count_from_their_own_dates(tmp_path):
    for number, unit in enumerate(["days since 2001-01-01", "hours since 2001-1-3 00:00:00"]):
        with netCDF4.Dataset(tmp_path / f"u{number}.nc", "w") as file:
            file.createDimension("time", 2)
            file.createDimension("x", 6)
            file.createVariable("u", "f8", ("time", "x"))[:] = U[2 * number : 2 * number + 2, :, 0]
            file.createVariable("time", "i4", "time")[:] = [0, 1]
            file["time"].units = unit
    snapshots = read_snapshots(tmp_path)
    assert_array_equal(snapshots.load()[0, :, 0], U[:4, :, 0])
    assert snapshots.times.tolist() == pytest.approx([0, 1, 2, 2 + 1 / 24])
