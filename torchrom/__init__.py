"""Space-local reduced-order models of advection-dominated flows."""

__version__ = "0.1.0"
