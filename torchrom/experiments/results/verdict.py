"""Says in words whether a local basis beats the global one, from their errors on held-out snapshots."""

import math
from typing import Any

Row = dict[str, Any]


def verdict(rows: list[Row], tolerance: float, size: float = math.inf) -> str:
    """The cost of a basis is its number of unknowns. The cheapest one that reaches `tolerance` wins.

    If none does, twice the least error of any basis takes its place. `size` counts a snapshot's values.
    """
    from torchrom.plotting.style import label

    curves = {
        name: [r for r in rows if r["method"] == name] for name in dict.fromkeys(r["method"] for r in rows)
    }
    lines = ["\nProjection error on held-out snapshots, with r unknowns:"]
    for name, curve in curves.items():
        best, cost = min(curve, key=lambda row: row["held_out"]), _cost(curve, tolerance)
        reach = f"reaches {tolerance:g} at about r = {cost:.0f}" if cost else f"never reaches {tolerance:g}"
        lines.append(
            f"  {label(name):6} {reach}; at best {best['held_out']:.2g} at r = {best['dof']}, q = {best['q']}"
        )
    if "gpod" not in curves:
        return "\n".join(lines)
    budget = curves["gpod"][-1]["dof"]
    budget = max(budget, *(curve[0]["dof"] for curve in curves.values()))
    equal = ", ".join(f"{label(name)} {_error(curve, budget):.2g}" for name, curve in curves.items())
    lines.append(f"  At equal cost, r ≤ {budget}: {equal}")

    plateau = min(row["held_out"] for row in curves["gpod"])
    if 1e-6 < (steady := curves["gpod"][0]["held_out"]) < 10 * tolerance:
        tolerance = float(f"{steady / 10:.1g}")
        lines.append(
            f"One fixed field is within {steady:.2g} of these snapshots. To judge what changes, the verdict "
            f"aims for {tolerance:g}; tol={tolerance:g} gives such a basis."
        )
    reached = any(_cost(curve, tolerance) for curve in curves.values())
    target = tolerance if reached else 2 * min(row["held_out"] for row in rows)
    costs = {name: cost for name, curve in curves.items() if (cost := _cost(curve, target))}
    winner = min(costs, key=lambda name: costs[name])
    if winner == "gpod":
        lines.append(
            f"Global POD is the better choice here: it reaches {target:.2g} with the fewest unknowns."
        )
        if plateau > 1e-6 and min(_error(curve, budget) for curve in curves.values()) < plateau / 3:
            lines.append(f"But it stalls at {plateau:.2g}. If you need less than that, take a local basis.")
    else:
        reason = f"is still at {plateau:.2g} with {curves['gpod'][-1]['dof']}"
        reason = f"needs {costs['gpod']:.0f}" if "gpod" in costs else reason
        lines.append(
            f"A local basis is the better choice here: {label(winner)} reaches {target:.2g} with about "
            f"{costs[winner]:.0f} unknowns, while G-POD {reason}."
        )
    if costs[winner] > size / 2:
        lines.append(
            f"But that is hardly fewer than the {size} values of a snapshot. If the data is noisy, raise tol "
            "to just above the level at which the curves flatten."
        )
    return "\n".join(lines)


def _cost(curve: list[Row], error: float) -> float | None:
    """The unknowns that reach `error`, interpolated on logarithmic axes between the measured q."""
    for before, row in zip([curve[0], *curve], curve, strict=False):
        if row["held_out"] <= error:
            if before is row or row["held_out"] <= 0:
                return row["dof"]
            share = math.log(before["held_out"] / error) / math.log(before["held_out"] / row["held_out"])
            q = math.ceil(before["q"] * (row["q"] / before["q"]) ** share - 1e-9)
            return q * row["dof"] / row["q"]
    return None


def _error(curve: list[Row], budget: int) -> float:
    return min(row["held_out"] for row in curve if row["dof"] <= budget)
