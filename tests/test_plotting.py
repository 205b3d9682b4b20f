import torch
from helpers import noise

from torchrom import Grid, plotting
from torchrom.plotting import Curve, Panel


def test_x_is_horizontal_and_panels_share_their_colours():
    grid, field = Grid((8, 4), [(0, 2), (0, 1)]), noise(1, 8, 4)
    mask = torch.arange(32).view(8, 4) != 5
    first, second = (
        ax.images[0] for ax in plotting.fields({"full": field, "lpod": 3 * field}, grid, mask=mask).axes[:2]
    )
    assert first.get_array()[3, 7] == field[0, 7, 3]
    assert first.get_array().mask.nonzero() == ([1], [1])
    assert list(first.get_extent()) == [0, 2, 0, 1]
    assert first.get_clim() == second.get_clim()


def test_a_method_keeps_its_colour_in_any_company():
    def colours(*methods):
        figure = plotting.chart(Panel("x", "y", [Curve(method, [1, 2], [1, 2]) for method in methods]))
        return {line.get_label(): line.get_color() for line in figure.axes[0].lines}

    everyone = colours("gpod", "lpod", "lopod", "coarse", "fourier", "full")
    assert len(set(everyone.values())) == 6
    assert colours("lopod", "gpod").items() <= everyone.items()


def test_uneven_cells_are_drawn_at_their_true_size():
    grid = Grid.from_points([[0.1, 0.4, 0.9], [0.25, 0.75]], bounds=(0, 1))
    image = plotting.fields({"full": torch.arange(6.0).view(1, 3, 2)}, grid).axes[0].images[0].get_array()
    shares = [(image[0] == value).mean() for value in (0, 2, 4)]
    torch.testing.assert_close(torch.tensor(shares), grid.widths(0), atol=0.01, rtol=0)
