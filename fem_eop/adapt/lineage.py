"""How a checkpoint names the cells of an adapted mesh: by root, depth and path."""

import numpy as np

from fem_eop.adapt.built import Built
from fem_eop.adapt.sizing import Sizing
from fem_eop.adapt.transfer import own_leaves
from fem_eop.io.checkpoint.checkpoint import SavedState
from fem_eop.mesh.refine.bisection import Leaves
from fem_eop.mesh.refine.forest import Forest

NAME = "lineage"


def of(forest: Forest, built: Built) -> np.ndarray:
    """A row for each owned cell. The path has a bit for each halving."""
    cells = built.leaves.rows(own_leaves(built.problem.space))
    paths = cells.keys % 2**forest.most_depth >> forest.most_depth - cells.depths
    return np.column_stack([forest.root_of(cells), cells.depths, paths]).astype(float)


def leaves_in(saved: SavedState, sizing: Sizing) -> Leaves:
    """The cells of a checkpoint."""
    forest = sizing.forest
    if f"cellwise/{NAME}" not in saved.file.shapes:
        raise ValueError(
            f"{saved.path} is of a mesh that did not adapt. To start an AdaptiveFlow from its "
            "field, call load_field in build."
        )
    rows = np.concatenate(saved.comm.allgather(saved.file.read(f"cellwise/{NAME}")))
    roots, depths, paths = rows.astype(np.int64).T
    spare = (forest.most_depth - depths).clip(0)
    keys = (roots << forest.most_depth) + (paths << spare)
    keys, ends, depths = (x[np.argsort(keys)] for x in (keys, keys + (1 << spare), depths))
    if np.array_equal(np.append(0, ends), np.append(keys, forest.roots.ends[-1])):
        leaves = sizing.at_least(forest.roots._replace(keys=keys, ends=ends, depths=depths), depths)
        if np.array_equal(leaves.keys, keys):
            return leaves
    raise saved.refusal("coarsest mesh")
