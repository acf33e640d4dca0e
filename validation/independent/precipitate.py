"""PFHub 4a at equilibrium: the least energy at a fixed mass, in a periodic cell without stress.

The precipitate is even in x and y, so its Fourier modes are the cosine modes of a quarter.
"""

import numpy as np
from scipy import fft
from scipy.optimize import brentq, minimize

from validation.spectral.bases import Cosine

HALF_SIDE, KAPPA, MISFIT, (C11, C12, C44) = 200, 0.29, 0.005, (250, 150, 100)
_A = [0, 0, 8.072789087, -81.24549382, 408.0297321, -1244.129167, 2444.046270]
WELL = 0.1 * np.polynomial.Polynomial([*_A, -3120.635139, 2506.663551, -1151.003178, 230.2006355])


def solve(spacing, times, sharp=False):
    """The distances to η = ½ and the energies. Every one of `times` stands for equilibrium.

    A `sharp` first circle holds a little less solute than the demo's smooth one.
    """
    basis = Cosine(0, HALF_SIDE, round(HALF_SIDE / spacing))
    shape, weight, B = basis.x.shape, 4 * basis.area / basis.x.size, _khachaturyan(basis)
    outside = np.hypot(basis.x, basis.y) - 20
    step = np.clip(2 * outside / spacing, -1, 1) if sharp else np.tanh(outside / 1.7)
    start = 0.0065 + 0.9935 * (1 - step) / 2
    # The unknowns are changes of the modes, scaled to be about equally stiff. The mean stays.
    scale = (basis.k2 > 0) / np.sqrt(weight * (KAPPA * basis.k2 + 0.5))

    def field(change):
        return start + fft.idctn(scale * change.reshape(shape), norm="ortho")

    def elastic(eta):
        """The elastic energy, and its derivative by η."""
        h = eta * eta * eta * (10 - 15 * eta + 6 * eta**2)
        by_h = basis.to_values(B * basis.to_modes(h))
        return weight * np.vdot(h, by_h) / 2, 30 * (eta * (1 - eta)) ** 2 * by_h

    def energy(change):
        eta = field(change)
        bending = basis.to_values(KAPPA * basis.k2 * basis.to_modes(eta))
        stored, by_eta = elastic(eta)
        slope = weight * scale * fft.dctn(WELL.deriv()(eta) + bending + by_eta, norm="ortho")
        return weight * np.sum(WELL(eta) + eta * bending / 2) + stored, slope.ravel()

    options = {"ftol": 1e-13, "gtol": 1e-8}
    least = minimize(energy, np.zeros(start.size), method="L-BFGS-B", jac=True, options=options)
    # Rounding in the well's large terms can end the search, so the slope judges it.
    if np.linalg.norm(least.jac) > 1e-4:
        raise RuntimeError(f"The precipitate found no equilibrium: {least.message}")
    modes = basis.to_modes(eta := field(least.x))

    def distance(x, y):
        return brentq(lambda r: basis.at(modes, np.r_[r * x], np.r_[r * y])[0] - 0.5, 10, 40)

    radii = {"along_x": distance(1, 0), "diagonal": distance(0.5**0.5, 0.5**0.5)}
    found = radii | {"elastic": elastic(eta)[0], "energy": least.fun}
    return {quantity: dict.fromkeys(times, value) for quantity, value in found.items()}


def _khachaturyan(basis):
    """Twice the elastic energy of a unit wave of the misfit. A uniform misfit relaxes freely."""
    x, y, stress = basis.k2[:, :1], basis.k2[:1], MISFIT * (C11 + C12)  # x and y are kx² and ky².
    xx, yy, xy = C11 * x + C44 * y, C44 * x + C11 * y, C12 + C44  # The acoustic tensor.
    determinant = np.where(basis.k2 > 0, xx * yy - xy**2 * x * y, 1)
    relief = (x * yy + y * xx - 2 * xy * x * y) / determinant
    return (basis.k2 > 0) * stress * (2 * MISFIT - stress * relief)
