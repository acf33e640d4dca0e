"""Linear, energy-stable time stepping for gradient flows in FEniCSx."""

from fem_eop import _environment  # noqa: F401
from fem_eop._errors import ConsistencyWarning, ResolutionWarning, StepError
from fem_eop.adapt.flow import AdaptiveFlow
from fem_eop.flow.gradient_flow import GradientFlow
from fem_eop.flow.markers import frozen, rate
from fem_eop.io import animate, load_field, plot_field, plot_history, probe, regions, to_pyvista
from fem_eop.mesh import add_noise, box, make_periodic, read_mesh
from fem_eop.models import allen_cahn, cahn_hilliard, molecular_beam_epitaxy, phase_field_crystal
from fem_eop.run.history import History, Record
from fem_eop.run.reaction import reaction
from fem_eop.run.stepper import Stepper

__version__ = "0.2.0"

__all__ = [
    "AdaptiveFlow",
    "ConsistencyWarning",
    "GradientFlow",
    "History",
    "Record",
    "ResolutionWarning",
    "StepError",
    "Stepper",
    "add_noise",
    "allen_cahn",
    "animate",
    "box",
    "cahn_hilliard",
    "frozen",
    "load_field",
    "make_periodic",
    "molecular_beam_epitaxy",
    "phase_field_crystal",
    "plot_field",
    "plot_history",
    "probe",
    "rate",
    "reaction",
    "read_mesh",
    "regions",
    "to_pyvista",
]
