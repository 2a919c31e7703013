"""Coefficients of position whose detail lies between the points of a coarse cell."""

import numpy as np
import pytest
from bits.laws import Roadworks
from support import solving
from support.refining import RefinedJob, finest_averages, refined

BAND = "0.501 < x < 0.505"


def road(limit):
    return solving.case(
        {"system": Roadworks, "limit": limit, "bounds": [0, 1]}, [32], {"cars": 0.3}, 0.1
    )


def test_a_queue_forms_at_a_narrow_bottleneck():
    """It lets through at most 1/8, which the density (1 + √½)/2 carries on the open road."""
    job = RefinedJob(refined(road("1 - exp(-((x - 0.508) / 0.002)^2) / 2"), 6), 1).steps()
    assert finest_averages(job)[1020, 0] == pytest.approx((1 + 0.5**0.5) / 2, rel=0.01)
    assert job.tree.cell_count() < 400


def test_a_smooth_formula_takes_no_cells_and_a_python_function_takes_all():
    limits = "1 + x * (1 - x)", lambda x: 1 + x * (1 - x)
    cases = (refined(road(limit).replace({"initial.cars": 0})) for limit in limits)
    assert [RefinedJob(case, 1).tree.cell_count() for case in cases] == [32, 128]


@pytest.mark.exhaustive
@pytest.mark.parametrize(
    "sections",
    [
        {"gravity": {"acceleration": [f"-50 * ({BAND})"]}},
        {"diffusion": {"conductivity": f"where({BAND}, 1e-6, 1e-3) * temperature"}},
    ],
    ids=["gravity", "diffusion"],
)
def test_a_thin_layer_starts_on_the_finest_level(sections):
    case = solving.case(solving.EULER, [32], solving.gas(1, [0], 1), **sections)
    tree = RefinedJob(refined(case, 5), 1).tree
    assert tree.level_at(5, [np.array([0, 513, 517])]).tolist() == [0, 5, 5]
