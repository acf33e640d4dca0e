"""The finite element space: its dofs, its quadrature points, and operators on them."""
