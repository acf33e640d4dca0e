import fem_eop as eop
from dolfinx import fem


def spinodal(cells=12, degree=2):
    mesh = eop.box((0, 0), (24, 24), cells=(cells, cells), periodic=True)
    c = fem.Function(fem.functionspace(mesh, ("Lagrange", degree)), name="c")
    eop.add_noise(c, amplitude=0.2, seed=3)
    return c, eop.cahn_hilliard(c, alpha0=1, epsilon=1)


c, flow = spinodal()
history = eop.Stepper(flow, dt=0.01, tolerance=1e-4).run(20, times=[5, 10, 15], output="out")

import pyvista

reader = pyvista.get_reader("out/fields.pvd")
reader.set_active_time_value(10.0)
frame = reader.read()[0]

grid = eop.to_pyvista(c)  # The present field, with no file.
print(frame["c"].max(), grid["c"].shape)

eop.plot_field(c, "c.png", title="t = 20", clim=(-1, 1))
eop.plot_history(history, "energy.png")  # Or "out", "out/history.csv", or a list of records.
eop.animate("out", "c.gif")
eop.plot_field(1 - c**2, "interfaces.png")  # Any UFL expression.

c, flow = spinodal()
stepper = eop.Stepper(flow, dt=0.01, tolerance=1e-4)
stepper.run(25, output="out", resume=True)
stepper.save("t25.eop")  # A checkpoint of your own, for stepper.load.
