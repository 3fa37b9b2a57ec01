"""A plate with a hole under tension, by finite elements, with a new mesh for each sample."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from zonoform._types import Floats, Indices
from zonoform.checks import check_count
from zonoform.datasets._plate_mesh import mesh_plate
from zonoform.datasets._simulations import Sampling, draw_parameters
from zonoform.errors import InputError
from zonoform.geometry.checks import as_floats

# With loads on the edge alone, the exact stress depends on neither this nor Young's modulus.
_POISSON = 0.3
_FEWEST = 12


@dataclass(frozen=True, eq=False)
class Plates:
    """Solved plates. Each list has an array for each sample, and their numbers of nodes differ.

    Attributes:
        points: The nodes, `(nodes, 2)`. The first `resolution` of them go round the hole.
        triangles: The elements, anticlockwise, as rows of `points`, `(triangles, 3)`.
        stress: The von Mises stress in units of the applied tension, `(nodes,)`: a surrogate's truth.
        coarse_stress: The same from linear elements on a much coarser mesh, interpolated to `points`, `(nodes,)`. It
            stands in for a surrogate's prediction. Like many, it is too smooth and underrates the peak.
        parameters: The hole of each plate, `(samples, 5)`: its centre `x, y`, its semi-axes `a, b`, and the angle from
            the x axis to `a`, in radians.
    """

    points: list[Floats]
    triangles: list[Indices]
    stress: list[Floats]
    coarse_stress: list[Floats]
    parameters: Floats


def solve_plates(parameters: ArrayLike, *, resolution: int = 48, coarse_resolution: int = 20) -> Plates:
    """Find the stress in the plate `[-1, 1]²` with an elliptical hole, pulled along x with unit tension.

    The plate is linearly elastic and in plane stress, and its other edges are free. The elements are quadratic
    triangles, curved along the hole, and the stress at a node is the mean over the elements that meet there. It needs
    scikit-fem: `pip install 'zonoform[fem]'`.

    Args:
        parameters: `(samples, 5)`: the hole's centre `x, y`, its semi-axes `a, b`, and the angle from the x axis to
            `a`, in radians. One semi-axis may be up to 4 times the other, and the hole stays within `[-0.8, 0.8]²`.
        resolution: The number of nodes round the hole. The number of all nodes grows with its square.
        coarse_resolution: The number of nodes round the hole in the mesh behind `coarse_stress`.

    Returns:
        The `points`, `triangles`, `stress` and `coarse_stress` of each plate, and the `parameters`.
    """
    holes = _checked(parameters)
    check_count("resolution", resolution, _FEWEST)
    check_count("coarse_resolution", coarse_resolution, _FEWEST)
    plates = Plates([], [], [], [], holes)
    for hole in holes:
        points, triangles = mesh_plate(hole, resolution)
        coarse = mesh_plate(hole, coarse_resolution)
        plates.points.append(points)
        plates.triangles.append(triangles)
        plates.stress.append(_von_mises(points, triangles, hole, resolution))
        plates.coarse_stress.append(_interpolate(coarse[0], _von_mises(*coarse, hole, 0), points))
    return plates


def make_plates(
    samples: int,
    *,
    resolution: int = 48,
    coarse_resolution: int = 20,
    sampling: Sampling = "independent",
    random_state: int = 0,
) -> Plates:
    """Solve plates `[-1, 1]²` under unit tension along x, each with its own elliptical hole and its own mesh.

    The hole's centre is uniform in `[-0.3, 0.3]²`, each semi-axis in [0.12, 0.35] and the angle in [0, π]. It needs
    scikit-fem: `pip install 'zonoform[fem]'`.

    Args:
        samples: How many plates.
        resolution: The number of nodes round the hole. The number of all nodes grows with its square.
        coarse_resolution: The number of nodes round the hole in the mesh behind `coarse_stress`.
        sampling: `"latin-hypercube"` spreads the parameters more evenly, which suits training. Calibration and test
            samples must be `"independent"`: a new case is not exchangeable with the members of a hypercube.
        random_state: The seed. Give training and held-out samples different seeds.

    Returns:
        Lists of `points` `(nodes, 2)`, `triangles`, von Mises `stress` `(nodes,)` and a cheap estimate of it,
        `coarse_stress`, and the `parameters` `x, y, a, b, angle` of the holes, `(samples, 5)`.
    """
    ranges = [(-0.3, 0.3), (-0.3, 0.3), (0.12, 0.35), (0.12, 0.35), (0, np.pi)]
    holes = draw_parameters(samples, ranges, sampling, random_state)
    return solve_plates(holes, resolution=resolution, coarse_resolution=coarse_resolution)


def _checked(parameters: ArrayLike) -> Floats:
    holes = np.array(as_floats(parameters, "parameters"), np.float64)
    if holes.ndim != 2 or holes.shape[1] != 5 or not len(holes):
        raise InputError(
            f"parameters must be shaped (samples, 5), got {holes.shape}.",
            "Give a row x, y, a, b, angle for each plate.",
        )
    for i, (x, y, a, b, angle) in enumerate(holes):
        if min(a, b) < 1e-3 or max(a, b) > 4 * min(a, b):
            raise InputError(
                f"parameters[{i}] has the semi-axes {a:g} and {b:g}.",
                "Make both at least 0.001, and neither more than 4 times the other.",
            )
        cos, sin = np.cos(angle), np.sin(angle)
        reach = max(abs(x) + np.hypot(a * cos, b * sin), abs(y) + np.hypot(a * sin, b * cos))
        if reach > 0.8 + 1e-12:
            raise InputError(
                f"The hole of parameters[{i}] reaches {reach:.3g} from the middle along an axis, and 0.8 is the most.",
                "Make it smaller, or move it inwards.",
            )
    return holes


def _von_mises(points: Floats, triangles: Indices, hole: Floats, on_hole: int) -> Floats:
    """The stress at the nodes. Elements are quadratic and curved along the first `on_hole` nodes, or for 0 linear."""
    try:
        import skfem
    except ImportError:
        raise InputError("The plates need scikit-fem.", "Run: pip install 'zonoform[fem]'") from None
    from scipy.sparse import block_array
    from scipy.sparse.linalg import splu

    mesh: Any = skfem.MeshTri(np.ascontiguousarray(points.T), np.ascontiguousarray(triangles.T))
    element = skfem.ElementTriP2() if on_hole else skfem.ElementTriP1()
    # The pulled edges are straight, so their loads come from the mesh before it is curved.
    ends = skfem.FacetBasis(mesh, element, facets=mesh.facets_satisfying(lambda p: np.abs(p[0]) > 1 - 1e-9))
    pull = skfem.LinearForm(lambda v, w: np.sign(w.x[0]) * v).assemble(ends)
    mesh = _curved(skfem.MeshTri2.from_mesh(mesh), hole, on_hole) if on_hole else mesh
    basis = skfem.Basis(mesh, element, intorder=2)

    # Three scalar forms make the stiffness, several times faster than one form of vectors does.
    xx, xy, yy = (
        skfem.BilinearForm(lambda u, v, _, i=i, j=j: v.grad[i] * u.grad[j]).assemble(basis)
        for i, j in ((0, 0), (0, 1), (1, 1))
    )
    shear = (1 - _POISSON) / 2
    coupling = _POISSON * xy + shear * xy.T
    stiffness = block_array([[xx + shear * yy, coupling], [coupling.T, yy + shear * xx]], format="csc")

    # The loads balance, so three supports at two corners stop rigid motion and carry no force.
    left, right = np.argmin(points @ (1, 1)), np.argmin(points @ (-1, 1))
    free = np.delete(np.arange(2 * basis.N), [left, basis.N + left, basis.N + right])
    factors = splu(stiffness[free][:, free], "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    displacement = np.zeros(2 * basis.N)
    displacement[free] = factors.solve(np.concatenate([pull, np.zeros(basis.N)])[free])

    corners = skfem.Basis(mesh, element, quadrature=(np.array([[0.0, 1, 0], [0, 0, 1]]), np.full(3, 1 / 6)))
    (ux, uy), (vx, vy) = (corners.interpolate(part).grad for part in displacement.reshape(2, -1))
    nodes = mesh.t.T.ravel()
    sx, sy, txy = (
        np.bincount(nodes, stress.ravel()) / np.bincount(nodes)
        for stress in (ux + _POISSON * vy, vy + _POISSON * ux, shear * (uy + vx))
    )
    return np.asarray(np.sqrt(sx**2 - sx * sy + sy**2 + 3 * txy**2))


def _curved(mesh: Any, hole: Floats, on_hole: int) -> Any:
    """A quadratic mesh with the middle of each edge of the hole moved onto the ellipse."""
    x, y, a, b, angle = hole
    middles = mesh.dofs.facet_dofs[0, (mesh.facets < on_hole).all(axis=0)]
    positions = mesh.doflocs.copy()
    local = (positions[0, middles] - x + 1j * (positions[1, middles] - y)) * np.exp(-1j * angle)
    moved = local / np.hypot(local.real / a, local.imag / b) * np.exp(1j * angle)
    positions[:, middles] = x + moved.real, y + moved.imag
    return replace(mesh, doflocs=positions)


def _interpolate(points: Floats, values: Floats, targets: Floats) -> Floats:
    """Linear interpolation. The coarse hole is a polygon inside the ellipse, so its mesh covers the whole plate."""
    from scipy.interpolate import LinearNDInterpolator

    return np.asarray(LinearNDInterpolator(points, values)(targets))
