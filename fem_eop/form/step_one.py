"""Step 1 of every scheme, term for term as on the method's page."""

from ufl import Form, grad, inner

from fem_eop.form.known_terms import Given, Parts


def step_one(known: Given, new: Parts, test: Parts) -> Form:
    """The residual, which is linear in the `new` unknowns. Each u is a whole state."""
    dx, theta = known.dx, known.theta
    delta = new.u - known.star.u
    u = known.star.u + theta * delta

    # δ/τ' + Aφ = −MGμ + f. A Dirichlet value for μ replaces this equation.
    v, change = test.mu, new.phi - known.star.phi
    F = inner(change / known.tau, v) * dx + known.advection(known.star.phi + theta * change, v)
    F += known.mobility(new.mu, v) - known.source(v)
    # f follows the rates of the fields, and their distance from φ̄ in a flux or a stiff source.
    for f in known.by_rates:
        F -= f.derivative(delta / known.tau, v) * f.dx
    for f in known.by_fields:
        F -= f.derivative(u - known.bar.u, v) * f.dx

    # μ = e'(φ* + θδ) + Σ 2wDᵀ(q* + θDδ). A Dirichlet value for φ replaces this one.
    z = test.dual
    F += inner(new.mu, test.phi) * dx
    for e in known.quadratic:
        F -= e.derivative(u, z) * e.dx
    for a in known.auxiliaries:
        F -= 2 * a.w * (a.q_star + theta * a.D(delta)) * a.D(z) * a.dx
        if known.is_stabilised:
            # What that lacks of the true Hessian, acting on the distance from φ̄.
            away = u - known.bar.u
            F -= (a.hessian(away, z) - 2 * a.w * a.D(away) * a.D(z)) * a.dx

    # A constraint adds −λ δC/δφ to μ. Its λ is a Constant, with which this step keeps C.
    for c in known.constraints:
        F += c.multiplier * c.derivative(z) * c.dx
        if known.is_stabilised:
            F += c.last_multiplier * c.hessian(u - known.bar.u, z) * c.dx

    # Bounds and constraints at the nodes push back with r. It is 0 where a field is free.
    for k, r in enumerate(known.reactions):
        F += r * test.phi[k] * dx

    # The terms P with frozen parts, or with unknowns in equilibrium, whose μ is 0.
    for p in known.couplings:
        F -= (p.derivative(z) + p.hessian(u - known.bar.u, z)) * p.dx
    for k, net_load in known.neutralisers.items():
        F += net_load * test.in_equilibrium[k] * dx

    # ω = −Δφ. Its multiplier ν is the energy's derivative by ω, and adds −Δν to μ.
    for k in new.omega:
        F += (new.omega[k] * test.omega[k] - inner(grad(new.phi[k]), grad(test.omega[k]))) * dx
        F += (new.nu[k] * test.nu[k] - inner(grad(new.nu[k]), grad(test.phi[k]))) * dx
    return F
