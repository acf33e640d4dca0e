"""Step 1 of every scheme, term for term as on the method's page."""

from ufl import Form, grad, inner

from fem_eop.form.given import Given, Parts


def step_one(s: Given, new: Parts, test: Parts) -> Form:
    """The residual, which is linear in the `new` unknowns. Each u is φ with its ω."""
    dx, theta = s.dx, s.theta
    delta = new.u - s.star.u
    u = s.star.u + theta * delta

    # δ/τ' + Aφ = −MGμ + f. A Dirichlet value for μ replaces this equation.
    v, change = test.mu, new.phi - s.star.phi
    F = inner(change / s.tau, v) * dx + s.advection(s.star.phi + theta * change, v)
    F += s.mobility(new.mu, v) - s.source(v)

    # μ = e'(φ* + θδ) + Σ 2wDᵀ(q* + θDδ). A Dirichlet value for φ replaces this one.
    z = test.dual
    F += inner(new.mu, test.phi) * dx
    for e in s.quadratic:
        F -= e.derivative(u, z) * e.dx
    for a in s.auxiliaries:
        F -= 2 * a.w * (a.q_star + theta * a.D(delta)) * a.D(z) * a.dx
        if s.is_stabilised:
            # What that lacks of the true Hessian, acting on the distance from φ̄.
            away = u - s.bar.u
            F -= (a.hessian(away, z) - 2 * a.w * a.D(away) * a.D(z)) * a.dx

    # ω = −Δφ. Its multiplier ν is the energy's derivative by ω, and adds −Δν to μ.
    for k in new.omega:
        F += (new.omega[k] * test.omega[k] - inner(grad(new.phi[k]), grad(test.omega[k]))) * dx
        F += (new.nu[k] * test.nu[k] - inner(grad(new.nu[k]), grad(test.phi[k]))) * dx
    return F
