"""How sides are given, and what they do in advection and diffusion."""

import pytest
import torch

import torchrom
from torchrom.equations.values import Values
from torchrom.formulas import Formula
from torchrom.problems.sides import parse_sides

CHANNEL = torchrom.Grid((8, 4), bounds=((0, 2), (0, 1)))


@pytest.mark.parametrize(
    ("data", "expected"),
    [
        (1.5, lambda y: 1.5 + 0 * y),
        ("a*t", lambda y: 1.5 + 0 * y),
        ("a*t*y + x", lambda y: 1.5 * y + 2),
        (lambda t: 3 * t, lambda y: 1.5 + 0 * y),
        (lambda x, y: x * y, lambda y: 2 * y),
        (([0, 1], [1, 2]), lambda y: 1.5 + 0 * y),
        ([1, 3, 5, 7], lambda y: 8 * y),
        (torch.nn.Parameter(torch.tensor(1.5)), lambda y: 1.5 + 0 * y),
    ],
)
def test_data_of_every_form(data, expected):
    named = {"a": 3.0}
    side = parse_sides({"x_upper": {"value": data}}, CHANNEL, named)[1]
    now = Values(named).at(0.5)
    total = sum(Formula(weight)(now) * field for weight, field in side.data)
    torch.testing.assert_close(total, expected(CHANNEL.coordinates(1))[None])


def test_the_more_specific_key_holds():
    sides = parse_sides({"all": "value: 1", "x": "outflow", "x_lower": {"inflow": 0}}, CHANNEL, {})
    assert [(side.kind, len(side.data)) for side in sides] == [
        ("inflow", 0),
        ("outflow", 0),
        ("value", 1),
        ("value", 1),
    ]


@pytest.mark.parametrize(
    ("sides", "message"),
    [
        ({"left": "outflow"}, "no side 'left'. Use x_lower, x_upper"),
        ({"y_lower": "outflow"}, "periodic there"),
        ({"x": "open"}, "needs one of inflow"),
        ({"x": {"value": 1, "flux": 2}}, "needs one of inflow"),
        ({"x": {"outflow": 1}}, "takes no data"),
        ({"x": {"value": [1, 2, 3]}}, "one value per face"),
        ({"x": {"value": "1/(y - y)"}}, "NaN or inf"),
        ({"x": {"value": "b*y"}}, "name 'b'"),
        ("outflow", "must map sides"),
    ],
)
def test_bad_sides(sides, message):
    with pytest.raises(torchrom.InputError, match=message):
        parse_sides(sides, torchrom.Grid((8, 4), periodic=(False, True)), {})
