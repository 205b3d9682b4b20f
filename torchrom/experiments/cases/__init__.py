"""A problem with its snapshots. `problem.case` may name a subclass of `Case`."""

from torchrom.experiments.cases.base import Case, open_case

__all__ = ["Case", "open_case"]
