"""PFHub's benchmark 3a in full: a dendrite grows to t = 1500, on a mesh that follows it."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1]))

from _common import command_line, positive, save_measured, say
from _solidification import melt, tip
from _whole_dendrite import draw_whole
from dolfinx.mesh import CellType

import fem_eop as eop

options = command_line(
    __doc__,
    "adaptive_dendrite",
    size={**positive(float, "of the finest cells; default: 2.7"), "default": 2.7},
    tolerance={**positive(float, "default: 3e-4"), "default": 3e-4},
    accuracy={**positive(float, "of the mesh; default: 5e-4"), "default": 5e-4},
    prisms={"action": "store_true", "help": "solve PRISMS-PF's variant, to t = 300"},
)
times = [50, 300] if options.prisms else [300, 600, 900, 1200, 1500]
side, times = (60, [5 * t / times[-1] for t in times]) if options.quick else (960, times)
folder, end = options.output, times[-1]

coarsest = eop.box((0, 0), (side, side), [side // 60] * 2, cell_type=CellType.triangle)
flow = eop.AdaptiveFlow(
    lambda mesh: melt(mesh, 10, 0.3, options.prisms),
    coarsest,
    min_size=options.size,
    accuracy=options.accuracy,
)
stepper = eop.Stepper(flow, dt=0.01, scheme="auto", tolerance=options.tolerance)
tips, steps = {}, 0
for t in times:
    history = stepper.run(t, output=folder, overwrite=options.overwrite and not tips)
    tips[t], steps = tip(flow.phi[0], side), steps + len(history) - 1
    say(
        f"At t = {t:g} the tip is at {tips[t]:.2f}, and the mesh has {history.nodes[-1]:.0f} nodes."
    )

solid = (history.mass[-1, 0] / side**2 + 1) / 2
save_measured(folder, tips=tips.values(), solid=solid, nodes=history.nodes[-1])
if coarsest.comm.rank == 0:
    draw_whole(folder)
say(f"{steps} steps. The solid fraction is {solid:.5f}.")
say(f"See whole.png and fields.pvd in {folder}")
