"""The meshes of the part `shocks`, by their cells along x. Other axes keep their proportions."""

from pbp.studies.bench.athena_inputs import Refinement

MESHES = {
    "shu_osher": (200, 400, 800),
    "leblanc": (450, 900, 1800),
    "sedov2d": (48, 64, 96),
    "sedov3d": (16, 24, 32),
    "mach2000": (120, 240, 480),  # refinement pays most on the finest
    "alfven_wave": (16, 24, 32),
    "orszag_tang": (64, 96, 128),
    "brio_wu": (200, 400, 800),
}
#: Initial jumps and the nozzle's edges lie on faces.
ATHENA_MESHES = {
    "shu_osher": (200, 400, 600, 800, 1200, 1600, 2400, 3200),
    "leblanc": (54, 108, 225, 450, 900, 1800, 3600, 7200, 14400),
    "sedov2d": (12, 16, 24, 32, 48, 64, 96, 128, 192, 256, 384),
    "sedov3d": (12, 16, 24, 32, 48, 64, 96),
    "mach2000": (20, 30, 40, 60, 80, 120, 160, 240, 320, 480),
    "alfven_wave": (32, 64, 96, 128, 192, 256, 384, 512, 768),
    "orszag_tang": (48, 64, 96, 128, 192, 256, 384, 512),
    "brio_wu": (100, 200, 400, 800, 1600, 3200),
}
#: By the finest level. The other problems' stock generators have no criterion.
#: A blast gains most by longer steps once its hot centre is coarse again, which takes small blocks.
#: The jet gains by skipping gas at rest, and long rows of cells keep its blocks cheap.
REFINED_MESHES = {
    "sedov2d": {
        count: Refinement(levels, (8, 8), 5.0)
        for levels, counts in enumerate([(32, 48), (64, 96), (128, 192), (256, 384)], start=2)
        for count in counts
    },
    "sedov3d": {
        24: Refinement(2, (6, 6, 6), 5.0),
        32: Refinement(2, (8, 8, 8), 5.0),
        48: Refinement(3, (6, 6, 6), 5.0),
        64: Refinement(3, (8, 8, 8), 5.0),
        96: Refinement(4, (6, 6, 6), 5.0),
    },
    "mach2000": {
        80: Refinement(2, (10, 10), 1.0),
        120: Refinement(2, (10, 10), 1.0),
        160: Refinement(3, (20, 10), 1.0),
        240: Refinement(3, (30, 10), 1.0),
        320: Refinement(3, (20, 10), 1.0),
        480: Refinement(3, (30, 20), 1.0),
    },
}
