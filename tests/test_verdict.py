import pytest

from torchrom.experiments.results.verdict import verdict


def rows(method, tiles, errors):
    return [{"method": method, "q": q, "dof": tiles * q, "held_out": error} for q, error in errors.items()]


@pytest.mark.parametrize(
    ("global_errors", "local_errors", "expected"),
    [
        ({1: 0.5, 10: 0.001}, {1: 0.3, 10: 1e-6}, "Global POD is the better choice here: it reaches 0.01"),
        (
            {1: 0.9, 10: 0.8},
            {1: 0.1, 9: 0.001},
            "L-POD reaches 0.01 with about 24 unknowns, while G-POD is still at 0.8 with 10",
        ),
        ({1: 1.0, 10: 0.94}, {1: 0.8, 10: 0.1}, "A local basis is the better choice here: L-POD reaches 0.2"),
        ({1: 0.5, 10: 0.15}, {1: 0.8, 10: 0.1}, "Global POD is the better choice here: it reaches 0.2"),
    ],
    ids=[
        "global is cheaper",
        "global stalls",
        "none reaches, local is far better",
        "none reaches, both alike",
    ],
)
def test_the_verdict(global_errors, local_errors, expected):
    assert expected in verdict(rows("gpod", 1, global_errors) + rows("lpod", 8, local_errors), 0.01)


def test_a_steady_background_does_not_decide_the_verdict():
    text = verdict(rows("gpod", 1, {1: 0.005, 10: 0.004}) + rows("lpod", 8, {1: 0.004, 3: 1e-4}), 0.01)
    assert "A local basis is the better choice here: L-POD reaches 0.0005" in text


def test_a_basis_that_reduces_nothing_is_called_so():
    curves = rows("gpod", 1, {1: 0.9, 10: 0.7}) + rows("lpod", 8, {1: 0.3, 31: 0.01})
    assert "hardly fewer than the 257 values" in verdict(curves, 0.01, 257)
    assert "hardly fewer" not in verdict(curves, 0.01, 2570)
