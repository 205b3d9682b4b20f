"""Advances one mode on many tiles in one field, so far apart that their answers do not meet."""

from collections import defaultdict

import torch
from torch import Tensor

from torchrom.flow_maps.columns import Columns, Reader, join
from torchrom.flow_maps.solvers import Solver
from torchrom.linalg.lattices import lattice_points
from torchrom.linalg.operators import seeded_noise

_VALUES_PER_CALL = 2**23


def colours(reader: Reader, spacing: int) -> list[list[int]]:
    """The reader's sources in groups, within which tiles lie at least `spacing` apart."""
    groups, tiling = defaultdict(list), reader.basis.tiling
    places = lattice_points(tiling.lattice).tolist()

    def colour(place: int, tiles: int, periodic: bool) -> int:
        if not periodic:
            return place % spacing
        runs = max(1, tiles // spacing)
        return place - max(run * tiles // runs for run in range(runs) if run * tiles // runs <= place)

    for tile in reader.sources:
        groups[tuple(map(colour, places[tile], tiling.lattice, tiling.grid.periodic))].append(tile)
    return list(groups.values())


def _owners(reader: Reader, group: list[int]) -> Tensor:
    """For each cell, the position in the group of the nearest tile."""
    tiling = reader.basis.tiling
    centres = lattice_points(tiling.lattice)[group] + torch.tensor(
        [a.overlap / 2 - a.walled for a in tiling.axes]
    )
    gaps = (lattice_points(tiling.subdomains)[:, None] - centres).abs()
    around = torch.where(torch.tensor(tiling.grid.periodic), torch.tensor(tiling.subdomains) - gaps, gaps)
    return torch.minimum(gaps, around).square().sum(2).argmin(1).to(reader.basis.like.device)


def _advanced(reader: Reader, solver: Solver, coefficients: Tensor) -> Tensor:
    basis = reader.basis
    height = max(1, _VALUES_PER_CALL // (basis.channels * basis.grid.size))
    return torch.cat([solver(basis.synthesize(part)) for part in coefficients.flatten(1).split(height)])


def solve_colour(reader: Reader, solver: Solver, group: list[int]) -> Columns:
    basis, width = reader.basis, len(reader.basis.modes)
    units = basis.like.new_zeros(width, basis.tiling.tiles, width)
    units[:, group] = torch.eye(width).to(units)[:, None]
    fields, owners = (
        basis.inner.times_mass(_advanced(reader, solver, units)).flatten(1),
        _owners(reader, group),
    )
    return join(reader.read(tile, *reader.on_cells(owners == n, fields)) for n, tile in enumerate(group))


def crosstalk(reader: Reader, solver: Solver, group: list[int]) -> float:
    """The share of the group's answer that lands among the cells of another of its tiles."""
    basis = reader.basis
    pair = basis.like.new_zeros(2, basis.tiling.tiles, len(basis.modes))
    gains = 2 + seeded_noise((len(group),), pair, 1).erf()
    pair[0, group] = seeded_noise((len(group), len(basis.modes)), pair)
    pair[1, group] = gains[:, None] * pair[0, group]
    plain, scaled = _advanced(reader, solver, pair)
    cell = reader.cells.slots // reader.cells.points.shape[1]
    expected = plain * gains[_owners(reader, group)][cell].view_as(plain)
    return (
        (basis.inner.norm(scaled - expected) / basis.inner.norm(basis.synthesize(pair[:1].flatten(1))))
        .nan_to_num()
        .item()
    )
