"""Messages leave out the faces at rest, and change no bit by that."""

import pytest
from support import schemes, solving
from support.refining import RefinedJob, fixed

from pbp.simd import WIDTH
from pbp.studies.bench.simulated import Network


def blast_on_a_long_cut(scheme, levels):
    inside = "(x - 0.4)^2 + 0.002*(y - 0.45)^2 < 2e-4"
    initial = solving.gas(1, [0] * scheme.dim, f"where({inside}, 100, 1)")
    cells = [24 * WIDTH + 3, 6, 2][: scheme.dim]
    case = scheme.case(cells, initial, boundary="wall").replace({"time.end": 1})
    return fixed(case, levels, where="y < 0.3") if levels else case


@pytest.mark.parametrize("levels", [0, 1])
@pytest.mark.parametrize("scheme", [schemes.SHARP_2D, solving.rarely(schemes.SHARP_3D)], ids=str)
def test_a_message_grows_with_a_blast_until_it_is_whole(scheme, levels, monkeypatch):
    case, sizes = blast_on_a_long_cut(scheme, levels), []
    job = RefinedJob(case.replace({"mesh.ranks": [1, 3, 1][: scheme.dim]}), 3)
    subdomain = job.solvers[0].subdomain
    (cut,) = (segment for segment in subdomain.links.segments if segment.rank == 1)
    whole = subdomain.work.traces[subdomain.links.send_range(cut)].nbytes

    def note(_network, sent, _received, _overlap):
        sizes.extend(sent * (len(sent) == 1))  # of the two outer ranks
        return 0.0

    monkeypatch.setattr(Network, "exchange_seconds", note)
    job.steps(200)
    assert min(sizes) < whole / 4
    assert whole in sizes[-2:]
    monkeypatch.undo()
    with solving.every_cell_computed():
        alone = RefinedJob(case, 1).steps(200)
    assert (job.digest(), job.records) == (alone.digest(), alone.records)
