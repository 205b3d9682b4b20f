import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from reader_files import fields, noise, notes, refusal, save_mat

from torchrom.data.readers import read_snapshots

X, T = np.arange(8) / 8, np.arange(5) / 10
U = noise(5, 8)


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(
    st.sets(st.sampled_from("scyz")).flatmap(lambda more: st.permutations(["t", "x", *sorted(more)])),
    st.data(),
)
def test_any_order_and_direction_of_axes(tmp_path_factory, letters, data):
    sizes = {letter: data.draw(st.integers(2 if letter in "tx" else 1, 4)) for letter in letters}
    expected = noise(*(sizes.get(letter, 1) for letter in "stcxyz"))
    flipped = [letter for letter in letters if letter in "txyz" and data.draw(st.booleans())]
    stored = np.einsum(f"stcxyz->{''.join(letters)}", np.flip(expected, ["stcxyz".index(f) for f in flipped]))
    coordinates = {letter: -np.arange(sizes[letter]) for letter in flipped}
    path = tmp_path_factory.mktemp("axes") / "u.npz"
    np.savez(path, u=stored, **coordinates)
    kept = [*expected.shape[:3], *(size for size in expected.shape[3:] if size > 1)]
    assert_array_equal(fields(path, axes="".join(letters)), expected.reshape(kept), strict=True)


def test_square_array_stops(npz):
    path = npz(u=noise(8, 8), x=X, t=X)
    message = refusal(path)
    assert "u (8, 8), x (8,), t (8,)" in message and "data.axes=tx or data.axes=xt" in message
    assert_array_equal(fields(path, axes="xt")[0, :, 0], noise(8, 8).T)


def test_bare_array_stops(npz):
    assert "data.axes=tx or data.axes=xt" in refusal(npz(u=U))


@pytest.mark.parametrize("known", [{"x": X}, {"time": T}])
def test_one_coordinate_settles_a_matrix(npz, known):
    assert_array_equal(fields(npz(u=U.T, **known))[0, :, 0], U)


def test_equal_space_axes(npz):
    assert "taken in stored order" in notes(read_snapshots(npz(u=noise(5, 8, 8), x=X, y=X, t=T)))
    assert "data.axes=txy" in refusal(npz(u=noise(5, 8, 8), x=X, y=2 * X, t=T))


def test_meshgrids_tell_equal_lengths_apart(npz):
    across, up = np.meshgrid(X, 2 * X)
    snapshots = read_snapshots(npz(u=noise(8, 8, 5), X=across, Y=up, t=T))
    assert_array_equal(snapshots.load()[0, :, 0], noise(8, 8, 5).T)
    assert snapshots.grid.spacing == (0.125, 0.25)
    assert "curved" in refusal(npz(u=noise(8, 8, 5), X=across + up, Y=up - across, t=T), axes="xyt")


def test_several_variables(npz, either_way):
    path = npz(u=U, v=2 * U, x=X, t=T)
    assert "data.variable=u, or several as channels with data.variable=[u,v]" in refusal(path)
    assert_array_equal(fields(path, variable=["v", "u"])[0], np.stack([2 * U, U], 1))
    assert "There is no variable w. data.npz holds u (5, 8)" in refusal(path, variable="w")
    assert "does not match" in refusal(npz(u=U, v=U[:, 1:]), variable=["u", "v"], axes="tx")


def test_axes_that_contradict_the_coordinates(npz):
    assert "coordinate x (8 values) runs along axis 1" in refusal(npz(u=U, x=X, t=T), axes="xt")


@pytest.mark.parametrize(
    ("hints", "expected"),
    [
        ({"axes": "txy"}, "names 3 axes, but u (5, 8) in data.npz has 2"),
        ({"axes": "tq"}, "such as data.axes=txy, but got 'tq'"),
        ({"axes": "xx"}, "repeats a letter"),
        ({"axes": "xy"}, "has no t"),
        ({"axes": "tc"}, "no space axis"),
        ({"shape": [3, 3]}, "data.shape=[3,3] has 9 points"),
        ({"shape": [0]}, "whole number"),
        ({"order": "F"}, "needs data.shape"),
        ({"shape": [2, 4], "order": "K"}, "data.order is C"),
        ({"periodic": [True, False]}, "data.periodic has 2 entries"),
        ({"periodic": "yes"}, "true or false"),
        ({"endpoint": True}, "Set data.periodic"),
        ({"bounds": [1, 0]}, "data.bounds is [LOWER,UPPER]"),
        ({"interval": 0}, "data.interval must be positive"),
        ({"fill_value": "land"}, "data.fill_value must be a finite number"),
        ({"variable": []}, "data.variable must be a name"),
    ],
)
def test_bad_hints(npz, hints, expected):
    assert expected in refusal(npz(u=U, t=T), **hints)


@pytest.mark.parametrize("order", "CF")
def test_flattened_fields_with_stacked_channels(npz, either_way, order):
    expected = noise(5, 2, 3, 4)
    columns = [np.concatenate([channel.ravel(order) for channel in frame]) for frame in expected]
    path = npz(u=np.transpose(columns))
    for axes in (None, "xt", "xyt"):
        assert_array_equal(fields(path, axes=axes, shape=[3, 4], order=order)[0], expected)
    assert_array_equal(fields(path, axes="yxt", shape=[3, 4], order=order)[0], expected.swapaxes(2, 3))


def test_interleaved_channels(npz):
    expected = U.reshape(5, 4, 2).swapaxes(1, 2)
    assert_array_equal(fields(npz(u=U), axes="txc", shape=[4, 2], order="C")[0], expected)


def test_order_follows_the_format_unless_it_scrambles(tmp_path, npz):
    x, y = np.meshgrid(np.arange(13.0), np.arange(23.0), indexing="ij")
    expected = np.stack([np.sin(0.2 * x + step) * np.cos(0.2 * y) for step in range(3)])
    columns = expected.T.reshape(-1, 3)
    save_mat(tmp_path / "u.mat", u=columns, x=x.ravel("F"), y=2 * y.ravel("F"))
    snapshots = read_snapshots(tmp_path / "u.mat", shape=[13, 23])
    assert_array_equal(snapshots.load()[0, :, 0], expected)
    assert snapshots.grid.spacing == (1, 2) and "in F order" in notes(snapshots)
    assert "Set data.order=F" in refusal(npz(u=columns), shape=[13, 23])
    assert "data.shape=[13,23]" in refusal(npz(u=columns, x=x[:, 0], y=y[0], t=T[:3]))


def test_bounds_and_interval(npz):
    snapshots = read_snapshots(npz(u=U), axes="tx", bounds=[-1, 1], interval=0.5)
    assert snapshots.grid.bounds == ((-1, 1),) and snapshots.times.tolist() == [0, 0.5, 1, 1.5, 2]


def test_stretched_grid(npz):
    path = npz(u=U, x=X**2, t=T)
    assert "stretched: the spacing of x varies from 0.01562 to 0.2031" in refusal(path)
    assert read_snapshots(path, bounds=[0, 1]).grid.spacing == (0.125,)


def test_round_off_in_coordinates(npz):
    fine = np.linspace(1000, 1001, 2000)
    snapshots = read_snapshots(npz(u=noise(5, 2000), x=fine.astype("f4"), t=T.astype("f4")))
    assert snapshots.grid.spacing == pytest.approx([1 / 1999], rel=1e-9)
    assert snapshots.times.tolist() == pytest.approx(T, abs=1e-15)
    printed = np.linspace(0, 1, 128).round(3)
    assert read_snapshots(npz(u=noise(5, 128), x=printed, t=T)).grid.spacing == pytest.approx([1 / 127])


def test_times(npz):
    assert "uneven steps of 0.01 to 0.07" in notes(read_snapshots(npz(u=U, x=X, t=T**2)))
    assert "entry 2 (counting from 0) is 1, after 1" in refusal(npz(u=U, x=X, t=[0, 1, 1, 2, 3]))


def wave(x):
    return np.sin(2 * np.pi * (x - T[:, None]))


@pytest.mark.parametrize("direction", [1, -1])
def test_repeated_end_point(npz, either_way, direction):
    closed = np.linspace(0, 1, 9)[::direction]
    path = npz(u=wave(closed), x=closed, t=T)
    snapshots = read_snapshots(path, periodic=True)
    assert_array_equal(snapshots.load()[0, :, 0], wave(X))
    assert snapshots.grid.bounds == ((-1 / 16, 15 / 16),) and "is dropped" in notes(snapshots)
    assert (
        read_snapshots(path).grid.shape
        == read_snapshots(path, periodic=True, endpoint=False).grid.shape
        == (9,)
    )
    assert read_snapshots(npz(u=wave(X), x=X, t=T), periodic=True).grid.shape == (8,)


def test_end_point_that_the_data_cannot_settle(npz):
    path = npz(u=np.outer(1 + T, np.cos(2 * np.pi * (X + 1 / 16))), t=T)
    assert "data.endpoint=false" in refusal(path, periodic=True)
    path = npz(u=np.pad(U, [(0, 0), (2, 2)]), t=T)
    assert "so it is kept" in notes(read_snapshots(path, periodic=True))
    assert read_snapshots(path, periodic=True, endpoint=True).grid.shape == (11,)


def test_complex_data(npz, either_way):
    snapshots = read_snapshots(npz(u=U + 1e-8j, t=T))
    assert_array_equal(snapshots.load()[0, :, 0], U)
    assert "1.0e-08 is noise" in notes(snapshots)
    imaginary = np.zeros((30, 8))
    imaginary[1] = 1
    loaded = fields(npz(u=noise(30, 8) + 1j * imaginary, v=noise(30, 8)), variable=["u", "v"], axes="tx")
    assert_array_equal(loaded[0], np.stack([noise(30, 8), imaginary, noise(30, 8)], 1))


@pytest.mark.parametrize("fill", [np.nan, 1e20, -999, 0])
def test_fixed_mask(npz, either_way, fill):
    values = U.astype("f4")
    values[0], values[:, 2] = 0, fill
    snapshots = read_snapshots(npz(u=values, t=T), fill_value=fill)
    assert (~snapshots.mask).nonzero().tolist() == [[2]] and "1 of 8 points" in notes(snapshots)
    assert_array_equal(snapshots.load()[0, :, 0], np.where(np.arange(8) == 2, 0, values))


def test_undeclared_fill_value_is_pointed_out(npz):
    assert "data.fill_value=-9999" in notes(read_snapshots(npz(u=np.where(X == 0, -9999, U), t=T)))


@pytest.mark.parametrize("stray", [np.nan, np.inf])
def test_stray_values(npz, either_way, stray):
    values = U.copy()
    values[:, 0], values[3, 6] = np.nan, stray
    message = refusal(npz(u=values, t=T), fields)
    assert f"Snapshot 3 of trajectory 0 holds {stray} in channel 0 at grid index (6,)" in message


def test_data_with_nothing_to_learn(npz, either_way):
    assert "is zero" in refusal(npz(u=0 * U, t=T))
    assert "No point of data.npz holds data" in refusal(npz(u=np.nan * U, t=T))
    assert "too few" in refusal(npz(u=U[:1]), axes="tx")
    assert "too few" in refusal(npz(u=U[0]))
    assert "is empty" in refusal(npz(u=U[:0]))
    assert fields(npz(u=np.outer(np.arange(30) == 1, X)), axes="tx").sum() == X.sum()
