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
