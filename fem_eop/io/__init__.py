"""Results folders, checkpoints, pictures and measurements. Nothing here knows of schemes."""

from fem_eop.io.load.field import load_field
from fem_eop.io.measure.connected import regions
from fem_eop.io.measure.probing import probe
from fem_eop.io.plot.pictures import animate, plot_field, plot_history
from fem_eop.io.plot.pieces import to_pyvista

__all__ = ["animate", "load_field", "plot_field", "plot_history", "probe", "regions", "to_pyvista"]
