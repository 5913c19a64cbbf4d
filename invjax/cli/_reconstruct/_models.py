"""The kinds of scan. Each reads its files, and poses a slice as the verbs take it."""

import abc
import argparse
import warnings
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from invjax import io
from invjax import tomography as tomo
from invjax.cli._options import refuse, text_options
from invjax.cli._reconstruct._geometry import Layout, lay_out
from invjax.cli._reconstruct._read import Sinogram

_OF_EMISSION = ("efficiency", "delayed", "attenuation", "resolution")
_OF_TRANSMISSION = ("flat", "dark")


class Slice(NamedTuple):
    """Arguments of `regularize`."""

    A: Any
    y: Any
    weights: Any = None
    background: Any = None
    x0: Any = None


class Model(abc.ABC):
    """A scan's physics. The files are read and checked when it is made."""

    unit: ClassVar[str]
    methods: ClassVar[tuple[str, ...]]
    is_counts: ClassVar[bool]  # whether the fit takes its data to be Poisson
    layout: Layout

    def __init__(self, args: argparse.Namespace, sinogram: Sinogram) -> None:
        self.sinogram = sinogram

    @abc.abstractmethod
    def pose(self, index: int) -> Slice:
        """The problem of one slice."""


class Integrals(Model):
    """Line integrals, with normal noise."""

    unit = "that of the sinogram, per unit of length"
    methods: ClassVar[tuple[str, ...]] = ("cgls", "sirt")
    is_counts = False

    def __init__(self, args: argparse.Namespace, sinogram: Sinogram) -> None:
        super().__init__(args, sinogram)
        self.integrals, self.weights = self._read(args)
        self.layout = lay_out(args, sinogram, args.shape, self._centring)
        geometry, shape, pixel_size = self.layout
        self.A = tomo.projector(geometry, shape, pixel_size=pixel_size, model="linear")

    def _read(self, args: argparse.Namespace) -> tuple[np.ndarray, np.ndarray]:
        unused = (*_OF_EMISSION, *_OF_TRANSMISSION, "background")
        refuse(args, unused, "does not apply to --scan integrals")
        if args.noise == "poisson":
            raise ValueError("--noise poisson is for counts. Give those, with their own --scan.")
        return self.sinogram.values, self.sinogram.measured

    def _centring(self) -> tuple[np.ndarray, np.ndarray]:
        live = self.weights > 0
        count = live.sum(axis=0)
        return np.sum(self.integrals, axis=0, where=live) / np.maximum(count, 1), count > 0

    def pose(self, index: int) -> Slice:
        weights = self.weights[index]
        return Slice(self.A, self.integrals[index], None if np.all(weights == 1) else 1.0 * weights)


class Transmission(Integrals):
    """The counts behind an object, fitted through their logarithm."""

    unit = "attenuation per unit of length"

    def _read(self, args: argparse.Namespace) -> tuple[np.ndarray, np.ndarray]:
        sinogram = self.sinogram
        refuse(args, _OF_EMISSION, "is for --scan emission")
        if args.flat is None:
            raise ValueError(
                "--scan transmission needs --flat, the counts with no object. Give 1 if the data "
                "are divided by them, or use --scan integrals if the logarithm is taken too."
            )
        sinogram.refuse_negative()
        self.flat, self.dark = (sinogram.beside(n, has_frames=True) for n in _OF_TRANSMISSION)
        self.background = sinogram.beside("background")
        return self._logarithm()

    def _logarithm(self) -> tuple[np.ndarray, np.ndarray]:
        fields = {"dark": self.dark, "background": self.background}
        integrals, weights = tomo.line_integrals(self.sinogram.values, self.flat, **fields)
        if not weights.any():
            cause = "has no counts above --dark and --background."
            raise io.FileError(self.sinogram.path, f"{cause} Check those, and --scan.")
        return np.asarray(integrals), np.asarray(weights)


class TransmittedCounts(Transmission):
    """The same counts, fitted as they are. Their logarithm serves only to find the axis."""

    methods, is_counts = (), True

    def _logarithm(self) -> tuple[np.ndarray, np.ndarray]:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*logarithm is biased")
            return super()._logarithm()

    def pose(self, index: int) -> Slice:
        blank = jnp.maximum(self.flat[index] - self.dark[index], 0)
        live = self.sinogram.measured[index] & (blank > 0)
        return Slice(
            lambda x: blank * jnp.exp(-(self.A @ x)),
            self.sinogram.values[index],
            weights=None if live.all() else 1.0 * live,
            background=self.dark[index] + self.background[index],
            x0=np.zeros(self.layout.shape),
        )


class Emission(Model):
    """A PET scan's prompt counts."""

    unit = "counts per unit of length, at efficiency 1"
    methods, is_counts = ("mlem",), True

    def __init__(self, args: argparse.Namespace, sinogram: Sinogram) -> None:
        super().__init__(args, sinogram)
        refuse(args, _OF_TRANSMISSION, "is for --scan transmission")
        if args.noise == "ar1":
            raise ValueError("--noise ar1 does not apply to --scan emission, which is Poisson.")
        sinogram.refuse_negative()
        self.efficiency = sinogram.beside("efficiency", 1.0) * sinogram.measured
        self.background, self.resolution = sinogram.beside("background"), args.resolution
        self.randoms = np.broadcast_to(0.0, sinogram.shape)
        if args.delayed is not None:
            self.randoms = tomo.randoms(sinogram.beside("delayed"), efficiency=self.efficiency)
        self.attenuation = None if args.attenuation is None else _attenuation(args, sinogram)
        shape = args.shape if self.attenuation is None else self.attenuation.shape[1:]
        self.layout = lay_out(args, sinogram, shape, self._centring)

    def _centring(self) -> tuple[np.ndarray, np.ndarray]:
        total = self.efficiency.sum(axis=0)
        return self.sinogram.values.sum(axis=0) / np.where(total > 0, total, 1), total > 0

    def pose(self, index: int) -> Slice:
        (geometry, shape, pixel_size), live = self.layout, self.efficiency[index] > 0
        A = tomo.emission(
            geometry,
            shape,
            pixel_size=pixel_size,
            attenuation=None if self.attenuation is None else self.attenuation[index],
            efficiency=self.efficiency[index],
            resolution=self.resolution,
        )
        background = live * (self.background[index] + self.randoms[index])
        weights = None if live.all() else 1.0 * live
        return Slice(A, self.sinogram.values[index], weights, background)


def _attenuation(args: argparse.Namespace, sinogram: Sinogram) -> np.ndarray:
    """A map for each slice."""
    if args.pixel_size is None:
        raise ValueError("--attenuation needs --pixel-size, the side of the map's pixels.")
    maps = io.read_array(args.attenuation, **text_options(args))
    plane = args.shape or maps.shape[-2:]
    wanted = (sinogram.slices,) * sinogram.is_stack + plane
    if len(plane) != 2 or min(plane) < 2 or maps.shape not in (wanted, plane):
        cause = f"has shape {maps.shape}, but must be shaped like the image"
        whole = f", {wanted}" if len(plane) == 2 and min(plane) > 1 else ""
        raise io.FileError(args.attenuation, f"{cause}{whole}.")
    if args.shape is None and plane == sinogram.shape[1:]:
        raise io.FileError(
            args.attenuation,
            "is shaped like the sinogram. If it is a map of the image, confirm that with --shape. "
            "Factors for each bin belong in --efficiency, as the share that gets through.",
        )
    return np.broadcast_to(maps, (sinogram.slices, *plane))


def model_of(args: argparse.Namespace) -> type[Model]:
    """The kind of scan that the options name."""
    transmission = TransmittedCounts if args.noise == "poisson" else Transmission
    return {"emission": Emission, "transmission": transmission, "integrals": Integrals}[args.scan]
