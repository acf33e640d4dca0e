"""The elastic energy of a cubic crystal in the plane, with its axes along x and y."""

import ufl


def cubic(strain, c11=250, c12=150, c44=100):
    """½ e:C:e. The default moduli are those of PFHub's benchmark 4."""
    normal = (c11 - c12) / 2 * (strain[0, 0] ** 2 + strain[1, 1] ** 2)
    return c12 / 2 * ufl.tr(strain) ** 2 + normal + 2 * c44 * strain[0, 1] ** 2
