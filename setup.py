"""Builds the CPU kernels. Without a compiler the install goes on, and plain JAX stands in."""

from importlib.metadata import distribution
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError

KERNELS = Path("invjax/operators/_kernels")


class BuildKernels(build_ext):
    def build_extension(self, ext: Extension) -> None:
        if self.compiler.compiler_type == "msvc":
            raise CompileError(
                "the kernels need the vector types of GCC or Clang, which MSVC lacks. All of "
                "invjax works without them, in plain JAX. For speed on Windows, install under WSL"
            )
        super().build_extension(ext)

    def get_export_symbols(self, ext: Extension) -> list[str]:
        return []  # ctypes loads the library: it is no Python module


jaxlib = distribution("jaxlib")
native = Extension(
    "invjax.operators._kernels._native",
    sources=[source.as_posix() for source in sorted(KERNELS.rglob("*.cc"))],
    depends=[header.as_posix() for header in sorted(KERNELS.rglob("*.h"))],
    define_macros=[("INVJAX_JAXLIB_VERSION", f'"{jaxlib.version}"')],
    extra_compile_args=[
        *("-std=c++17", "-O3", "-g0", "-ffp-contract=fast", "-fvisibility=hidden", "-Wno-psabi"),
        "-fno-tree-slp-vectorize",  # the kernels choose their own lanes
        *("-isystem", str(jaxlib.locate_file("jaxlib/include"))),
    ],
    language="c++",
    py_limited_api=True,
    optional=True,
)
setup(
    ext_modules=[native],
    cmdclass={"build_ext": BuildKernels},
    options={"bdist_wheel": {"py_limited_api": "cp311"}},
)
