"""The two steps of González et al. (2024) on one block G = B/A, with θ = [a_1 … a_n, b_0 … b_m].

With the target ỹ and the residual e = ỹ − (B/A) u,

    instrument  φ̂ = [ −pB/A² u, …, −pⁿB/A² u,  1/A u, …, pᵐ/A u ]  =  ∂(G u)/∂θ
    regressor   φ = [ −p/A ỹ,   …, −pⁿ/A ỹ,    1/A u, …, pᵐ/A u ]

`normal_equations` forms the sums. `solve` comes from the safeguards in `visit.py`, and is a plain
linear solve until a bound is met.
"""

from collections.abc import Callable

from jaxtyping import Array, Float

from jaxbcd._objective import Normal

Theta = Float[Array, " theta"]
Solve = Callable[[Float[Array, "theta theta"], Theta], Theta]


def gauss_newton(theta: Theta, sums: Normal, solve: Solve) -> Theta:
    """θ⁺ = θ + (Σ φ̂ φ̂ᵀ)⁻¹ Σ φ̂ e"""
    return theta + solve(sums.information, sums.descent)


def srivc(theta: Theta, sums: Normal, solve: Solve) -> Theta:
    """θ⁺ = θ + (Σ φ̂ φᵀ)⁻¹ Σ φ̂ e"""
    assert sums.instrumental is not None
    return theta + solve(sums.instrumental, sums.descent)
