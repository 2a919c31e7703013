"""Ideal MHD in plain NumPy, with the state in the last index, and cases of it."""

import numpy as np

import pbp
from pbp.solver.terms.divergence.paired_fluxes import paired_flux
from support import solving

FLUXES = ("hllc-hll", "hllc", "hll", "local-lax-friedrichs", "global-lax-friedrichs")


def mhd(gamma="5/3", **keys):
    return {"system": "mhd", "gamma": gamma, **keys}


def plasma(density, velocity, pressure, field):
    return solving.gas(density, velocity, pressure) | {"magnetic_field": list(field)}


def shipped(name, cells, **changes):
    """The keys of the changes have _ for a dot."""
    changes = {key.replace("_", ".", 1): value for key, value in changes.items()}
    return pbp.Case.read(name).replace({"mesh.cells": list(cells), **changes})


def dot(a, b):
    return (a * b).sum(axis=-1, keepdims=True)


def split(u):
    """The density, the velocity, the internal energy per volume and the field."""
    density, momentum, energy, field = np.split(u, [1, 4, 5, 8], axis=-1)[:4]
    heat = energy - dot(momentum, momentum) / (2 * density) - dot(field, field) / 2
    return density, momentum / density, heat, field


def join(density, velocity, heat, field):
    energy = heat + (density * dot(velocity, velocity) + dot(field, field)) / 2
    return np.concatenate([density, density * velocity, energy, field], axis=-1)


def flux(u, axis, gamma):
    density, velocity, heat, field = split(u)
    total = (gamma - 1) * heat + dot(field, field) / 2
    along, normal = velocity[..., [axis]], field[..., [axis]]
    stress = density * along * velocity - normal * field + total * np.eye(3)[axis]
    work = (u[..., [4]] + total) * along - normal * dot(velocity, field)
    return np.concatenate([density * along, stress, work, along * field - normal * velocity], -1)


def powell(velocity, field):
    return np.concatenate([0 * field[..., :1], field, dot(velocity, field), velocity], axis=-1)


def face_fluxes(name, equation, left, right, axis):
    """The product's flux, and its references for the cell below and for the cell above."""
    sides = (list(np.moveaxis(u, -1, 0)) for u in (left, right))
    rows = np.broadcast_arrays(*paired_flux(name, equation, *sides, axis, 0.0))
    flux, source = np.split(np.stack(rows, axis=-1), 2, axis=-1)
    return flux, flux + source / 2, flux - source / 2


def is_admissible(u, slack=0.0):
    """`slack` is the round-off that the internal energy may have."""
    return bool((u[..., 0] > 0).all() and (split(u)[2][..., 0] > -slack).all())


def random_states(rng, shape, decades):
    """Each quantity varies over up to so many decades, and many components are zero."""

    def sizes(span):
        return 10 ** (span * rng.uniform(-0.5, 0.5, (*shape, 1)) * rng.random((*shape, 1)))

    def vectors():
        return rng.normal(size=(*shape, 3)) * (rng.random((*shape, 3)) < 0.8) * sizes(decades / 2)

    return join(sizes(decades), vectors(), sizes(decades), vectors())


def primitives(solver):
    """Those of the cell averages, indexed [variable, x, y, z]."""
    density, velocity, heat, field = split(solving.coefficients(solver)[..., 0])
    pressure = (solver.problem.equation.gamma - 1) * heat
    return np.moveaxis(np.concatenate([density, velocity, pressure, field], axis=-1), -1, 0)


def extreme_problem(seed, dim, **scheme):
    """Boxes of their own density, velocity and pressure, in a field that is a curl."""
    rng = np.random.default_rng(seed)
    cells = [(24,), (12, 9), (6, 5, 4)][dim - 1]

    def pieces(values):
        text = repr(float(values[0]))
        for value, side in zip(values[1:], cuts, strict=True):
            text = f"where({side}, {float(value)!r}, {text})"
        return text

    def below_a_face(axis):
        return f"{'xyz'[axis]} < {rng.integers(1, cells[axis]) / cells[axis] - 0.5}"

    cuts = [below_a_face(n % dim) for n in range(3)]
    beta, speed = 10 ** rng.uniform(-8, 1), 10 ** rng.uniform(-2, 1.5)
    # Each component jumps only along another axis.
    field = [
        f"where({below_a_face((d + 1) % dim)}, {a}, {b})"
        for d, (a, b) in enumerate(rng.normal(size=(3, 2)) * (rng.random((3, 2)) < 0.8))
    ]
    if dim == 1:
        field[0] = rng.normal() * (rng.random() < 0.8)
    pressures = beta / 2 * 10 ** (rng.uniform(0, 8, 4) * [0, 1, 1, 1])
    densities = 10 ** rng.uniform(-4, 1, 4)
    velocity = [pieces(speed * rng.normal(size=4)) for _ in range(3)]
    initial = plasma(pieces(densities), velocity, pieces(rng.permutation(pressures)), field)
    equation = mhd(float(rng.choice([1.1, 1.4, 5 / 3, 2])))
    boundary = str(rng.choice(["periodic", "outflow"]))
    return solving.case(
        equation, cells, initial, 1e3, box=(-0.5, 0.5), boundary=boundary, scheme=scheme
    )
