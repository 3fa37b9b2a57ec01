"""Solvers for four PDEs, to make data for trying prediction sets.

Each `make_*` function draws initial conditions or shapes, and solves them. Each `solve_*` function takes your own.
"""

from zonoform.datasets._simulations import Simulations
from zonoform.datasets.burgers import make_burgers, solve_burgers
from zonoform.datasets.navier_stokes import make_navier_stokes, solve_navier_stokes
from zonoform.datasets.plates import Plates, make_plates, solve_plates
from zonoform.datasets.wave import chebyshev_points, make_wave, solve_wave

__all__ = [
    "Plates",
    "Simulations",
    "chebyshev_points",
    "make_burgers",
    "make_navier_stokes",
    "make_plates",
    "make_wave",
    "solve_burgers",
    "solve_navier_stokes",
    "solve_plates",
    "solve_wave",
]
