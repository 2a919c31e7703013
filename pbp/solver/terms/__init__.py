"""A file or folder per term. docs/extending.md says how to add one."""

from pbp.solver.component import Term
from pbp.solver.terms.compression import Compression
from pbp.solver.terms.diffusion import Diffusion
from pbp.solver.terms.divergence.powell import DivergenceControl
from pbp.solver.terms.driving import Driving
from pbp.solver.terms.eos_range import EosRange
from pbp.solver.terms.equation_fields import FluxFields
from pbp.solver.terms.forces import SumOfForces
from pbp.solver.terms.gravity import BalancedGravity, Gravity
from pbp.solver.terms.gravity.refined_atmosphere import RefinedAtmosphere
from pbp.solver.terms.narrow_fields import NarrowFields
from pbp.solver.terms.products import Products
from pbp.solver.terms.rotation import Rotation
from pbp.solver.terms.scalars import PassiveScalars
from pbp.solver.terms.solids import Solids
from pbp.solver.terms.sources import SourceTerm
from pbp.solver.terms.table_watch import TableWatch
from pbp.solver.terms.water.bed import Bed
from pbp.solver.terms.water.depth import Depth
from pbp.solver.terms.water.manning import Manning
from pbp.solver.terms.water.refined_bed import RefinedBed

#: In the order in which their hooks are called. A force goes ahead of `Products`.
TERMS: tuple[type[Term], ...] = (
    Solids,
    PassiveScalars,
    EosRange,
    FluxFields,
    Compression,
    Gravity,
    BalancedGravity,
    RefinedAtmosphere,
    Rotation,
    Manning,
    Products,
    Depth,
    Bed,
    RefinedBed,
    SumOfForces,
    Diffusion,
    SourceTerm,
    Driving,
    DivergenceControl,
    TableWatch,
    NarrowFields,
)
