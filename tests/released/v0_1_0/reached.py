"""What the programs reached in release 0.1.0: an expression in their names, its value, and a share.

The share is by how much another release may differ. Where the step adapts, it is several times
what 0.1.0 itself differs by at a thirtieth of the tolerance, so any sound step control passes.
"""

REACHED = {
    "README": [
        ("history.t[-1]", 500, 0),
        ("history.energy[0]", 1057.7167605132543, 1e-10),
        ("history.mass[-1]", 3.8393469758461922, 1e-9),
        ("history.energy[-1]", 336.393, 0.02),
        ("phi.x.array.max()", 1.02078, 0.02),
    ],
    "boundaries": [
        ("t.value", 0.1, 0),
        ("history.energy[0]", 30.0890, 0.002),
        ("history.energy[-1]", 28.4897, 0.002),
        ("history.mass[-1]", -1.24532, 0.002),
        ("integral(phi * ufl.dx)", -1.24714, 0.002),
        ("integral(flow.energy)", 28.5930, 0.002),
    ],
    "embedding": [
        ("record.t", 2, 0),
        ("record.energy", 0.0688585, 0.01),
        ("phi.x.array.max()", 0.861908, 0.01),
    ],
    "energies": [
        ("record.mass[0]", 0.4998833182787498, 1e-10),
        ("c.x.array.min()", 0.139487, 0.05),
        ("c.x.array.max()", 0.854554, 0.02),
        ("integral(energy)", -0.0797444, 0.02),
    ],
    "meshes": [
        ("area", 747.4197000775353, 1e-10),
        ("len(right_half)", 128, 0),
        ("c.x.array.max()", 3.9375, 1e-10),
        ("integral(1 * ufl.ds(cell.mesh))", 125.6635120113494, 1e-10),
        ("integral(1 * ufl.ds(strip.mesh))", 325.6635120113494, 1e-10),
        ("integral(1 * ufl.ds(walled.mesh))", 525.6635120113494, 1e-10),
        ("integral(1 * ufl.dx(lattice))", 1, 1e-10),
    ],
    "output": [
        ("stepper.t", 25, 0),
        ("history.energy[0]", 160.4998474597126, 1e-10),
        ("history.energy[-1]", 118.626, 0.005),
        ("frame['c'].max()", 0.576117, 0.02),
        ("integral(flow.energy)", 113.913, 0.005),
    ],
    "porting": [
        ("record.t", 2.6e-4, 0),
        ("history.energy[0]", 5.439000752529977, 1e-10),
        ("record.mass", 0.6300039929500675, 1e-10),
        ("history.energy[-1]", 2.81833, 0.05),
        ("record.energy", 3.01224, 0.05),
    ],
    "solvers": [
        ("record.energy", 0.11814102712821474, 1e-8),
        ("record.dissipation", 0.00027976934793884817, 1e-6),
    ],
    "tutorial": [
        ("history.t[-1]", 200, 0),
        ("history.energy[0]", 25.756430224903703, 1e-10),
        ("history.mass[-1]", 1620.2769452488353, 1e-10),
        ("history.energy[-1]", 12.5141, 0.05),
        ("c.x.array.min()", 0.302190, 0.02),
        ("c.x.array.max()", 0.706686, 0.02),
    ],
}
