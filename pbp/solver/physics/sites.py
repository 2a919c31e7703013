"""What is known of the places of a block's cells. `Scheme.sites` names the entries."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pbp.mesh import geometry
from pbp.simd import WIDTH
from pbp.solver.physics.atmosphere import gravity_sites
from pbp.solver.physics.crests import sill_sites
from pbp.solver.physics.fields import field_sites
from pbp.solver.physics.sampler import Entries, Sampler
from pbp.solver.physics.solids import solid_sites
from pbp.solver.problem import Problem
from pbp.solver.sampling import chunks
from pbp.solver.scheme import Scheme
from pbp.solver.storage.aligned import aligned_zeros
from pbp.solver.storage.layout import Layout
from pbp.solver.terms.sources.profiles import fill_profiles


def _round_sites(sampler: Sampler) -> Entries:
    mesh, degree, radial = sampler.mesh, sampler.scheme.degree, sampler.cells[-1]
    return {
        "volume": [geometry.relative_volumes(mesh, radial)],
        "mode_means": geometry.mode_means(mesh, degree, radial),
        "taper": [geometry.taper_of(mesh, radial)],
        "mass_factors": geometry.mass_factors(mesh, degree, radial),
    }


def site_values(problem: Problem, scheme: Scheme, cells: Sequence[NDArray]) -> Entries:
    """For any cells, all entries but those of flux slots. Raises InputError for unfit values."""
    sampler = Sampler(problem, scheme, cells)
    with np.errstate(all="ignore"):
        entries = _round_sites(sampler) if scheme.power else {}
        return entries | field_sites(sampler) | gravity_sites(sampler, entries)


class Sites:
    def __init__(self, problem: Problem, layout: Layout) -> None:
        self._layout, self._scheme = layout, layout.scheme
        scheme = layout.scheme
        self.values = aligned_zeros(layout.batch_count, scheme.sites.size, WIDTH)
        #: Why the source could not be integrated in the block, if so.
        self.source_fault = fill_profiles(problem, layout, self["profiles"])
        if not scheme.sites.size:
            return
        reads_formulas = scheme.fields or scheme.varying_accelerations
        for batches, cells in chunks(
            layout, (scheme.degree + 3) ** scheme.dim if reads_formulas else 8
        ):
            entries = site_values(problem, scheme, cells)
            if scheme.has_solid:
                entries |= solid_sites(problem, cells)
            if scheme.has_relief:
                entries |= sill_sites(Sampler(problem, scheme, cells))
            for name, rows in entries.items():
                for number, row in zip(range(self[name].shape[1]), rows, strict=True):
                    self[name][batches, number] = row

    def __getitem__(self, name: str) -> NDArray:
        """Indexed [batch, entry, lane]."""
        return self.values[:, self._scheme.sites[name]]

    def is_fluid(self) -> NDArray:
        return np.asarray(self["is_fluid"][:, 0] > 0 if self._scheme.has_solid else True)

    def solid_batches(self) -> NDArray:
        return np.asarray(self._scheme.has_solid and ~self.is_fluid().any(axis=1))

    def volumes(self) -> NDArray:
        return np.asarray(self["volume"][:, 0] if self._scheme.power else 1.0)

    def keep_constant(self, state: NDArray) -> NDArray:
        """Whether the place of each batch would leave it as it is, if it were constant."""
        scheme, layout = self._scheme, self._layout
        keeps = np.full(layout.batch_count, not scheme.has_gravity)
        if scheme.fields:  # dry land is alike on any bed
            keeps &= scheme.is_layer and state[:, 0, 0, 0] == 0
        elif scheme.power:
            keeps &= ~self._spreads(list(state[:, : scheme.flow_variables, 0, 0].T))
        if scheme.power:  # a constant state has the shortest step where its radius is least
            keeps[: layout.strides[-1]] = False
        if scheme.has_solid:
            keeps &= self["has_walls"][:, 0, 0] == 0
        return keeps

    def _spreads(self, u: list[NDArray]) -> NDArray:
        """Whether these states have a radial flux other than their pressure."""
        scheme = self._scheme
        if scheme.radial_component is not None and (scheme.has_frame or scheme.is_layer):
            return np.asarray(u[scheme.radial_component] != 0)
        with np.errstate(all="ignore"):
            flux = list(scheme.flow.flux(u, scheme.dim - 1))
            if (radial := scheme.radial_component) is not None:
                flux[radial] = flux[radial] - scheme.flow.isotropic_stress(u)
        return np.any(np.broadcast_arrays(*flux, 0 * u[0]), axis=0)
