"""The energy at quadrature points, with its auxiliaries, couplings and constraints."""
