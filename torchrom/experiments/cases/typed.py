"""The case of a typed equation."""

from torchrom.experiments.cases.base import Case
from torchrom.experiments.config.settings import Settings
from torchrom.experiments.runtime import console

_USUAL_TOLERANCE, _ON_A_LINE = 0.01, 3e-5


class TypedCase(Case):
    """High derivatives magnify what a basis misses. On a line modes cost little, so q=auto takes more."""

    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        config = settings.config
        usual = "tol" not in settings.typed and config.tol == _USUAL_TOLERANCE
        if usual and config.q in (None, "auto") and self.snapshots.grid.ndim == 1:
            settings.settle({"tol": _ON_A_LINE})
            console.say_once(f"On a line, q=auto aims for tol={_ON_A_LINE:g}.")
