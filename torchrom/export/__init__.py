"""Fields in the formats of other programs."""

from torchrom.export.files import write_fields
from torchrom.export.netcdf import to_xarray

__all__ = ["to_xarray", "write_fields"]
