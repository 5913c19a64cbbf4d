"""Whether the data can support a fit. Each doubt is a `ModelWarning` that names a remedy."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from invjax._core import checks
from invjax._core.result import ModelWarning
from invjax.kinetics.fitting._alignment import misses_the_rise
from invjax.kinetics.fitting._misfit import MOST_DELAY, MOST_VOLUME
from invjax.kinetics.fitting._result import Fit
from invjax.kinetics.inputs import Blood, Frames, Reference
from invjax.kinetics.methods import MRTM, SUVR, Graphical, Method
from invjax.kinetics.models import LinearSystem


def warn_of_doubts(fit: Fit, method: Method | None) -> None:
    """Make every check whose values no trace hides."""
    if checks.is_traced(fit.frames) or isinstance(fit.model, LinearSystem | SUVR):
        return
    frames = jax.tree.map(np.asarray, fit.frames)
    doubts = [*_short_times(frames), *_early_line(fit.model, frames), *_missed_peak(fit.input)]
    doubts += _late_start(fit, frames, method)
    if not checks.is_traced(fit) and np.isfinite(delay := fit._better_delay()):
        doubts.append(
            f"The blood and the tissue are out of step: a delay of about {delay:.0f} s fits the "
            "first minutes clearly better. A wrong delay biases vB, K1 and VT. Fit one for the "
            'scan with shared=["delay"] (--delay scan).'
        )
    # A poor fit is a symptom, of which each of the doubts above would be the cause.
    for doubt in (*(doubts or _poor_fit(fit)), *_missed_rise(fit, frames)):
        checks.warn(doubt, ModelWarning)


def _poor_fit(fit: Fit) -> Iterator[str]:
    """What `Fit.misfit` and `Fit.implausible` find."""
    if checks.is_traced(fit):
        return
    misfit, implausible = fit._verdict()
    if misfit > 0:
        if isinstance(fit.model, Graphical):
            remedy = "Start the line later (--since), or check that the method suits the tracer."
        elif isinstance(fit.input, Reference):
            remedy = "Check the reference region, or use MA1, which allows more compartments."
        else:
            remedy = (
                "Check the blood's early samples and its correction for metabolites. If those are "
                "right, fit vB and the delay, or a model with more compartments (--model)."
            )
        yield (
            f"The residuals are far from noise: they swing slowly, by up to {float(misfit):.0%} of "
            f"the curves' peak. So the parameters are biased by more than their errors. {remedy}"
        )
    if implausible["vB"]:
        volume = np.nanmedian(fit.params["vB"])
        yield f"The fitted blood volume is implausible: vB is {volume:.3f}. " + (
            f"Only the heart and large vessels hold more than {MOST_VOLUME:g}. Check the whole "
            "blood's unit, and that its samples catch the peak."
            if volume > MOST_VOLUME
            else "With residuals that swing slowly, that points to a wrong peak in the blood, "
            "which biases K1 and VT. Check its early samples and their times."
        )
    if implausible["delay"]:
        yield (
            f"The fitted delay is implausible: {np.nanmedian(fit.params['delay']):.0f} s, where "
            f"blood takes under {MOST_DELAY:g} s. If the blood's early samples are wrong, so is "
            "VT. Check them, and that both clocks start at the injection. If a long sampling "
            'line explains the delay, give it as fixed={"delay": ...} (--delay).'
        )


def _short_times(frames: Frames) -> Iterator[str]:
    """Scans of two or three minutes exist, but their frames last longer than a second."""
    lengths = np.diff(frames.start) if frames.duration is None else frames.duration
    if (end := frames.end[-1]) < 60 or (end < 300 and lengths.min(initial=np.inf) <= 1):
        yield (
            f"The scan ends at {end:g} s, which is short for PET. If its times are in minutes, "
            'the rates are wrong: say so with unit="min" (--time-unit min).'
        )


def _early_line(model: Any, frames: Frames) -> Iterator[str]:
    if not isinstance(model, Graphical) or checks.is_traced(model) or model._tolerance is not None:
        return
    since = float(np.asarray(model.since))
    if since < min(120, float(frames.end[-1]) / 20) and not (
        isinstance(model, MRTM) and since == 0
    ):
        yield (
            f"t* is {since:g} s, which leaves out {np.sum(frames.mid < since)} of {len(frames)} "
            'frames, though the line holds only late. If it is in minutes, give unit="min" '
            '(--since is in seconds), or choose it from the data with "auto".'
        )


def _missed_peak(blood: Any) -> Iterator[str]:
    """Straight lines between the samples stand in for whatever lay between them."""
    if not isinstance(blood, Blood) or checks.is_traced(blood):
        return
    time, plasma = np.asarray(blood.time), np.asarray(blood.plasma)
    # The first sample above half the peak should follow closely on one below it.
    high = int(np.argmax(plasma > plasma.max() / 2))
    before = time[high - 1] if high else 0
    # An infusion rises slowly, and needs no close samples.
    is_bolus = time[np.argmax(plasma)] < time[-1] / 3
    if is_bolus and time[high] - before > (60 if before > 0 or plasma[0] <= 0 else 30):
        yield (
            f"The blood has no sample from {before:g} s to {time[high]:g} s, by when it is at "
            f"{plasma[high] / plasma.max():.0%} of its highest value, so the rise or the peak was "
            "missed. That biases K1 and VT. Add the early samples, such as an autosampler's."
        )


def _late_start(fit: Fit, frames: Frames, method: Method | None) -> Iterator[str]:
    """Before its first frame a measured curve is taken as a straight rise from 0."""
    integrates = (
        fit.model._integrates
        if isinstance(fit.model, Graphical)
        else method is not None and not method._keeps_bounds
    )
    if not (integrates or isinstance(fit.input, Reference)):
        return
    curve = weights = np.ones(len(frames))
    if not checks.is_traced(fit):
        curve, _, weights, _ = fit._mean_curve()
    if not integrates:  # only the reference is integrated, and it has no missing frames
        weights = np.ones(len(frames))
        curve = weights if checks.is_traced(fit.input) else np.asarray(fit.input.curve)  # type: ignore[attr-defined]
    if not (used := weights > 0).any():
        return
    start, first = frames.start[used][0], curve[used][0]
    if start > 60 and start * first / 2 > 0.01 * np.trapezoid(curve[used], frames.mid[used]):
        yield (
            f"The first frame that is used starts at {start:g} s, but {type(fit.model).__name__} "
            "needs the curve's integral from the injection. It was guessed, so the result is "
            "biased. Add the early frames, or use a method that needs none: SUVR, or with blood "
            "Patlak or a compartment model fitted by LM."
        )


def _missed_rise(fit: Fit, frames: Frames) -> Iterator[str]:
    """A fitted delay rests on the frames in which the tracer arrives."""
    if "delay" not in fit.free + fit.shared or checks.is_traced(fit):
        return
    curve, _, weights, _ = fit._mean_curve()
    first = int(np.argmax(weights > 0))
    if frames.start[first] > 0 and misses_the_rise(curve, weights > 0):
        yield (
            f"The delay is fitted, but the tracer has arrived by the first frame that is used, at "
            f"{frames.start[first]:g} s. "
            + (
                "Earlier frames of weight 0 were used to find it, wherever they show the rise."
                if first and "delay" in fit.shared
                else "So it may be far out. Give the rising frames a weight, or fix the delay."
            )
        )
