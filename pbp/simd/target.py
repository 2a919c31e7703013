"""The CPU that kernels are compiled for."""

from functools import cache

import llvmlite.binding as llvm
from numba.core import codegen, config

from pbp.simd import WIDTH

_VECTOR_UNITS = (("avx512f", "AVX-512", 8), ("avx2", "AVX2", 4), ("avx", "AVX", 4))


@cache
def identity() -> tuple[str, str, str]:
    """Architecture, CPU name and feature flags, with Numba's overrides applied."""
    name, features = vars(config)["CPU_NAME"], vars(config)["CPU_FEATURES"]
    return (
        llvm.get_process_triple(),
        llvm.get_host_cpu_name() if name is None else name,
        codegen.get_host_cpu_features() if features is None else features,
    )


def has_fused_multiply_add() -> bool:
    triple, _, features = identity()
    return triple.startswith(("aarch64", "arm64")) or "+fma" in features.split(",")


def describe() -> str:
    for feature, name, doubles in _VECTOR_UNITS:
        if f"+{feature}" in identity()[2].split(","):
            return f"{WIDTH} cells at a time, on {name} ({doubles} doubles per instruction)"
    return f"{WIDTH} cells at a time, on {identity()[1]}"
