"""Results folders, checkpoints, pictures and measurements. Nothing here knows of schemes."""

from fem_eop.io.connected import regions
from fem_eop.io.pictures import animate, plot_field, plot_history
from fem_eop.io.pieces import to_pyvista
from fem_eop.io.probing import probe
from fem_eop.io.transfer import load_field

__all__ = ["animate", "load_field", "plot_field", "plot_history", "probe", "regions", "to_pyvista"]
