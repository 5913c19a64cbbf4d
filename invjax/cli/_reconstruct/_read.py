"""The sinogram and the files that go with it, each laid out as (slices, views, bins)."""

import argparse

import numpy as np

from invjax import io
from invjax.cli._options import number, text_options
from invjax.cli._reconstruct import AXES


class Sinogram:
    """The data, with 0 in the bins that are not `measured`. One slice is a stack of one."""

    def __init__(self, args: argparse.Namespace) -> None:
        self._args, self.path = args, args.sinogram
        stored = io.read_array(self.path, allow_missing=bool(args.mask), **text_options(args))
        self._stored_shape, self.is_stack = stored.shape, stored.ndim == 3
        self._axes = args.axes or AXES[-stored.ndim :]
        if stored.ndim not in (2, 3) or stored.ndim != len(self._axes):
            wanted = f"--axes names {len(args.axes)}" if args.axes else "a sinogram has 2 or 3"
            raise io.FileError(self.path, f"has shape {stored.shape}, but {wanted} axes.")
        self.values = _arranged(stored, self._axes)
        self.slices, self.views, self.bins = self.shape = self.values.shape
        if min(self.views, self.bins) < 2:
            raise io.FileError(self.path, f"has {self.described}, and needs 2 or more of each.")
        self.measured = np.broadcast_to(True, self.shape)
        if args.mask:
            self._apply_mask()

    @property
    def described(self) -> str:
        """Its sizes, in words."""
        return (
            f"{self.slices} slices of " * self.is_stack + f"{self.views} views of {self.bins} bins"
        )

    def _apply_mask(self) -> None:
        mask, path = self.beside("mask"), self._args.mask
        if not np.isin(mask, (0, 1)).all() or not mask.any():
            raise io.FileError(path, "must hold 1 where a bin was measured, and otherwise 0.")
        self.measured = mask > 0
        self.values = np.where(self.measured, self.values, 0)
        self._refuse(np.isnan(self.values), self.path, f"is missing. Mark it with 0 in {path}.")

    def refuse_negative(self) -> None:
        """Refuse data that cannot be raw counts."""
        self._refuse(
            self.values < 0,
            self.path,
            "is negative, so these are not raw counts. Give them as they were measured, with no "
            "corrections, and the scatter and the randoms as --background.",
        )

    def _refuse(self, bad: np.ndarray, path: str, cause: str) -> None:
        if bad.any():
            at = np.unravel_index(np.argmax(bad), bad.shape)
            words = [f"{name[:-1]} {i}" for name, i in zip(AXES, at, strict=True)]
            place = ", ".join(words if self.is_stack else words[1:])
            raise io.FileError(path, f"the value at {place}, counting from 0, {cause}")

    def beside(self, option: str, default: float = 0.0, *, has_frames: bool = False) -> np.ndarray:
        """The number or the file that an option gives, which is at least 0, for each bin.

        With `has_frames`, the file may have repeated exposures in place of the views.
        """
        if (text := getattr(self._args, option)) is None:
            return np.broadcast_to(default, self.shape)
        try:
            stored = np.asarray(number(text))
        except argparse.ArgumentTypeError:
            stored = io.read_array(text, **text_options(self._args))
        if stored.size == 1 and stored.item() < 0:
            raise ValueError(f"--{option} must be at least 0, not {stored.item():g}.")
        values = self._laid_out(stored, text)
        if has_frames and values.shape[1] != self.views:
            values = values.mean(axis=1, keepdims=True)
        if any(n not in (1, full) for n, full in zip(values.shape, self.shape, strict=True)):
            raise self._mismatch(stored, text)
        values = np.broadcast_to(values, self.shape)
        self._refuse(values < 0, text, f"is negative. --{option} must be at least 0.")
        return values

    def _laid_out(self, stored: np.ndarray, path: str) -> np.ndarray:
        """With three axes. Those that the file lacks have length 1."""
        if stored.size == max(stored.shape, default=1) and stored.ndim < 3:
            # As a column, it would be read as one value for each view if the sinogram is square.
            return stored.reshape(1, 1, -1)
        if stored.ndim == len(self._axes):
            return _arranged(stored, self._axes)
        if stored.ndim != 2:
            raise self._mismatch(stored, path)
        # Beside a stack, it is one sinogram for all slices, or one exposure for all views.
        sizes, readings = dict(zip(AXES, self.shape, strict=True)), []
        for lacking in ("slices", "views"):
            axes = tuple(name for name in self._axes if name != lacking)
            if stored.shape == tuple(sizes[name] for name in axes):
                readings.append(_arranged(stored, axes))
        if len(readings) > 1:
            cause = "could hold views or slices, since there are as many of each."
            raise io.FileError(path, f"{cause} Save it with three axes, one of length 1.")
        if not readings:
            raise self._mismatch(stored, path)
        return readings[0]

    def _mismatch(self, stored: np.ndarray, path: str) -> io.FileError:
        return io.FileError(
            path,
            f"has shape {stored.shape}, but {self.path} has {self._stored_shape}: "
            f"{self.described}. Give it that shape, or one value for each bin of a view.",
        )


def _arranged(array: np.ndarray, axes: tuple[str, ...]) -> np.ndarray:
    """An array whose axes have these names, as (slices, views, bins)."""
    names = (*axes, *(name for name in AXES if name not in axes))
    padded = array.reshape(array.shape + (1,) * (3 - array.ndim))
    return padded.transpose([names.index(name) for name in AXES])
