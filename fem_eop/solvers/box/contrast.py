"""By how much a residual, preconditioned with mean coefficients, can understate the error."""

import numpy as np

from fem_eop.discrete.space.blocks import MU, NU, OMEGA, PHI, Role
from fem_eop.discrete.system.system import System
from fem_eop.flow.derivative import VALUE
from fem_eop.solvers.box.condensed import condense

# The understatement that goes unheeded, and the most that a tighter tolerance makes up for.
HARMLESS, MOST = 10, 1e3
_STRIDE = 7
_WAVES = np.geomspace(1e-6, 1, 13)


def understatement(
    system: System, symbols: list[float], eigenvalue: float, units: np.ndarray
) -> float:
    """Given each field's largest symbol, and the largest eigenvalue of −Δ."""
    space, samples, factors = system.space, eigenvalue * _WAVES, [1.0]
    for field, symbol in enumerate(symbols):
        # It cannot exceed the symbol, so short steps need not look at the coefficients.
        is_stiff = symbol > HARMLESS or (field, field) in system.terms.feedback.by_block
        is_tied = any(field in group for group in space.problem.tied)
        if is_stiff and not is_tied and len(space.bulk.weights):
            factors.append(_by_contrast(system, field, samples))
    factor = float(space.layout.max([max(factors)])[0])
    if space.fields > 1 and max(symbols) > HARMLESS:
        factor *= _by_coupling(system, units, samples)
    return factor


def _by_contrast(system: System, field: int, samples: np.ndarray) -> float:
    """Where the true coefficients on this rank are small."""
    space, blocks = system.space, system.space.blocks

    def sizes(row: Role, column: Role, share: float = 0.0) -> np.ndarray:
        """A block's mean symbol, and that of its least coefficients but for this share."""
        at = blocks.row(row, field), blocks.row(column, field)
        value, *slopes = np.abs(system.means[at])
        local, slope = system.operator.least(*at, len(slopes), space.mass, _STRIDE)
        least = np.partition(np.abs(local), rank := int(share * len(local)))[rank]
        return np.array([[value], [least]]) + np.outer([sum(slopes) / len(slopes), slope], samples)

    # A well's curvature passes through 0 at each interface, and the gradient term bridges that.
    hessian = sizes(MU, PHI, share=0.1)
    if (OMEGA, field) in blocks:
        hessian = hessian[:1] + sizes(NU, OMEGA) * samples**2
    mean, least = _own_sizes(system, field, samples) + sizes(PHI, MU) * hessian
    return float(np.max(mean / least))


def _own_sizes(system: System, field: int, samples: np.ndarray) -> np.ndarray:
    """The mean and the least symbol of 1 + sB, for a field's feedback B on itself."""
    result, row = np.ones((2, len(samples))), system.space.blocks.row(PHI, field)
    if entries := system.terms.feedback.by_block.get((field, field)):
        value, *slopes = np.abs(system.means[row, row])
        result[0] = value + np.mean(slopes) * samples
        for _, _, term, factor in entries:
            if term.test == term.trial and not term.points.region.on_boundary:
                waves = 1 if term.test == VALUE else samples
                share = 1 / len(slopes) if term.test.is_slope else 1
                result[1] += system.step * factor * term.least * share * waves
        result[1] = np.maximum(result[1], min(value, 1) / MOST)
    return result


def _by_coupling(system: System, units: np.ndarray, samples: np.ndarray) -> float:
    """Where the fields' own symbols mislead, as with a singular mobility."""
    blocks, means = system.space.blocks, system.means
    symbols = means[..., 0] + samples[:, None, None] * means[..., 1:].mean(axis=2)
    whole = condense(lambda row, column: symbols[:, blocks[row], blocks[column]], np.matmul)
    own = np.maximum(whole.diagonal(axis1=1, axis2=2), 1)[..., None]
    return 1 / float(np.clip(np.linalg.svdvals(whole / own * (units.T / units)).min(), 1e-30, 1))
