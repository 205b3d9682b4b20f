"""The exceptions and the warning that torchrom raises on purpose."""


class TorchromError(Exception):
    """Base class. The message names the cause and the remedy."""


class InputError(TorchromError, ValueError):
    """An argument, a setting or a file cannot be used."""


class TooFewModesError(InputError):
    """The data has fewer modes than were asked for, or than a tolerance needs."""


class InstabilityError(TorchromError, RuntimeError):
    """A time step is too large, a solution blew up, or an implicit step did not converge."""


class AccuracyWarning(UserWarning):
    """The result is usable, but less accurate, or much slower, than the settings suggest."""
