"""The public names of release 0.2.0, with their arguments and defaults."""

from collections.abc import Sequence

from mpi4py import MPI


class AdaptiveFlow:
    def __init__(self, build, mesh, *, min_size, accuracy=0.0005): ...

    mesh = property()

    def edit(self, change): ...


class ConsistencyWarning(UserWarning): ...


class GradientFlow:
    def __init__(
        self,
        energy,
        phi,
        *,
        mobility=1,
        conserved=False,
        bcs=(),
        mu_bcs=(),
        source=None,
        flux=None,
        temperature=None,
        velocity=None,
        quadrature_degree=None,
        auxiliaries=(),
        constraints=(),
        weight=None,
        equilibrium=None,
        equilibrium_bcs=(),
    ): ...

    energy = property()
    phi = property()
    mu = property()
    predicted = property()
    predicted_mu = property()
    multipliers = property()
    equilibrium = property()


class History(Sequence):
    def __init__(self, records): ...
    def __len__(self): ...
    def __getitem__(self, key): ...


class Record:
    observed = property()

    def __init__(self, t, dt, energy, modified_energy, dissipation, factor, mass, iterations): ...


class ResolutionWarning(UserWarning): ...


class StepError(RuntimeError): ...


class Stepper:
    def __init__(
        self,
        flow,
        dt,
        *,
        scheme="bdf2",
        correction="eop",
        eta=0.5,
        tolerance=None,
        dt_min=None,
        dt_max=None,
        time=None,
        before_step=None,
        seed=0,
        observe=None,
        fields=None,
        petsc_options=None,
        petsc_options_prefix=None,
        form_compiler_options=None,
        jit_options=None,
    ): ...

    t = property()
    q = property()

    def step(self, until=None): ...
    def weak_form(self): ...
    def run(
        self,
        until,
        *,
        times=(),
        output=None,
        resume=False,
        overwrite=False,
        callback=None,
        progress=None,
    ): ...
    def save(self, path): ...
    def load(self, path): ...
    def close(self): ...
    def __enter__(self): ...
    def __exit__(self, *_): ...


def add_noise(u, amplitude, seed): ...
def allen_cahn(phi, *, alpha0, epsilon, mobility=1, C0=None, stabilization=0, **keywords): ...
def animate(
    folder,
    path,
    *,
    name=None,
    fps=8,
    clim=None,
    cmap="viridis",
    isosurface=None,
    view=(25.0, -55.0),
    cells=False,
    overwrite=False,
    comm=MPI.COMM_WORLD,
): ...
def box(lower, upper, cells, *, periodic=False, cell_type=None, comm=MPI.COMM_WORLD): ...
def cahn_hilliard(phi, *, alpha0, epsilon, mobility=1, C0=None, stabilization=0, **keywords): ...
def frozen(expression): ...
def load_field(path, u, *, name=None, time=None): ...
def make_periodic(mesh, periodic=True, *, shifts=None): ...
def molecular_beam_epitaxy(
    phi, *, epsilon, mobility=1, slope_selection=False, C0=None, **keywords
): ...
def phase_field_crystal(phi, *, epsilon, beta=1, mobility=1, **keywords): ...
def plot_field(
    u,
    path=None,
    *,
    title=None,
    clim=None,
    cmap="viridis",
    isosurface=None,
    view=(25.0, -55.0),
    cells=False,
    overwrite=False,
): ...
def plot_history(
    history, path=None, *, name=None, log_time=False, overwrite=False, comm=MPI.COMM_WORLD
): ...
def probe(item, points): ...
def rate(field): ...
def read_mesh(path, *, periodic=True, comm=MPI.COMM_WORLD): ...
def regions(item, level): ...
def to_pyvista(u): ...
