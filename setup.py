"""Build every ``src_c/NAME.pyx`` as ``cepi._kernels.NAME``."""

import os
import platform
import shutil
import sys
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup

SOURCES = Path("src_c")
MSVC = sys.platform == "win32"
X86 = platform.machine().lower() in {"x86_64", "amd64"}
# A module named NAME_avx2 or NAME_avx512 is imported only on a processor that has those instructions.
VARIANT_FLAGS = {
    "avx2": ["/arch:AVX2"] if MSVC else ["-mavx2", "-mfma"],
    "avx512": ["/arch:AVX512"] if MSVC else ["-mavx512f", "-mavx512dq", "-mfma", "-mprefer-vector-width=512"],
}
CHECKED = os.environ.get("CEPI_BOUNDS_CHECK") == "1"


def declarations() -> str:
    """Lay the .pxd files out as a package, so that kernels can cimport from ``cepi._kernels``."""
    root = Path("build", "declarations")
    package = root / "cepi" / "_kernels"
    package.mkdir(parents=True, exist_ok=True)
    for folder in (package, package.parent):
        if not (folder / "__init__.pxd").exists():
            (folder / "__init__.pxd").touch()
    for source in SOURCES.glob("*.pxd"):
        shutil.copy2(source, package)
    return str(root)


def extensions() -> list[Extension]:
    found = []
    for source in sorted(SOURCES.glob("*.pyx")):
        variant = VARIANT_FLAGS.get(source.stem.rpartition("_")[2], [])
        if variant and not X86:
            continue
        found.append(
            Extension(
                f"cepi._kernels.{source.stem}",
                [source.as_posix()],
                include_dirs=[str(SOURCES)],
                depends=[header.as_posix() for header in SOURCES.glob("*.h")],
                extra_compile_args=(["/O2"] if MSVC else ["-O3", "-g0", "-fno-math-errno"]) + variant,
            )
        )
    return found


setup(
    ext_modules=cythonize(
        extensions(),
        build_dir="build/checked" if CHECKED else "build/generated",
        include_path=[declarations()],
        compiler_directives={
            "language_level": 3,
            "boundscheck": CHECKED,
            "initializedcheck": CHECKED,
            "wraparound": False,
            "cdivision": True,
            "auto_pickle": False,
        },
    ),
    options={"build_ext": {"parallel": os.cpu_count()}},
)
