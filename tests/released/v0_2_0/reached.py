"""What the programs reached in release 0.2.0: an expression in their names, its value, and a share.

The share is by how much another release may differ. Pages whose code is that of 0.1.0 are left out.
"""

REACHED = {
    "README": [
        ("history.t[-1]", 500.0, 0),
        ("history.energy[0]", 1057.72, 0.002),
        ("history.energy[-1]", 336.465, 0.05),
    ],
    "adaptive": [
        ("history.t[-1]", 40.0, 0),
        ("history.energy[0]", 71.1453, 0.002),
        ("history.energy[-1]", 47.1246, 0.05),
    ],
    "alloy": [
        ("c.x.array.max()", 0.89385, 0.05),
    ],
    "driven": [
        ("history.t[-1]", 20.0, 0),
        ("history.energy[0]", 0.94441, 0.002),
        ("history.energy[-1]", 8.99982, 0.05),
    ],
    "embedding": [
        ("record.energy", 0.0688585, 0.05),
    ],
    "energies": [
        ("record.energy", 0.110103, 0.05),
    ],
    "equilibrium": [
        ("c.x.array.max()", 0.593263, 0.05),
    ],
    "measuring": [
        ("history.t[-1]", 2.0, 0),
        ("history.energy[0]", 96.806, 0.002),
        ("history.energy[-1]", 80.8674, 0.05),
    ],
    "noise": [
        ("history.t[-1]", 20.0, 0),
        ("history.energy[0]", 0.0, 0.002),
        ("history.energy[-1]", 0.482607, 0.05),
    ],
    "output": [
        ("history.t[-1]", 20.0, 0),
        ("history.energy[0]", 160.5, 0.002),
        ("history.energy[-1]", 118.626, 0.05),
    ],
    "starting": [
        ("other.x.array.mean()", -0.157101, 0.01),
    ],
}
