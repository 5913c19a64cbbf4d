"""Inverse problems in JAX: when to stop, how much to regularize, how far to trust the result."""

import importlib

__version__ = "0.1.0"


def __getattr__(name):
    if name in ("operators", "noise", "tomography", "kinetics", "problems", "io", "plot", "rules", "traces"):
        return importlib.import_module(f"invjax.{name}")
    if name in ("SolveWarning", "Status"):
        return getattr(importlib.import_module("invjax._core.result"), name)
    if name.startswith("_") or name == "cli":
        raise AttributeError(name)
    errors = []
    for package in ("operators", "rules", "iterative", "regularization", "estimation"):
        try:
            module = importlib.import_module(f"invjax.{package}")
        except Exception as error:
            errors.append(f"{package}: {error!r}")
            continue
        if name in getattr(module, "__all__", ()):
            return getattr(module, name)
    raise AttributeError(f"invjax has no {name!r} {errors}")
