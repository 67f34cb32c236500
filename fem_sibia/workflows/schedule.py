"""The stages of `register` and of `TransportProblem`, from their settings."""

import math
from dataclasses import replace
from typing import Any

from fem_sibia.imaging.pyramid import COARSE, COARSEST, FINE, resolutions
from fem_sibia.registration.stages import Stage
from fem_sibia.settings.register import RegisterSettings
from fem_sibia.settings.transport import TransportSettings

_SMOOTHING = 30.0
"""Millimetres, between two contrasts."""
_SHIFT = 20.0
"""The same between two visits."""
_FEWEST, _AFFORDABLE = 8, 161
"""Voxels across an image: the fewest on its coarsest level, and the most on a refined one."""
_PAPER = ((0.0, 1.0, 100), (0.0, 1.0, 151), (0.0, 1.0, 151), (0.5, 0.5, 114))
"""α, β and iterations of the four velocities, as in the authors' code, at 1 mm."""


def stages(
    settings: RegisterSettings, resolution: float, first: float | None = None
) -> list[Stage]:
    """`first` is the coarsest level of a run that is being resumed."""
    if settings.preset == "paper":
        return _paper(settings, resolution)
    count = len(settings.stages)
    coarsest = 1.01 * first if first else COARSEST * (1 if settings.misfit == "information" else 2)
    levels = [resolution * 2**n for n in reversed(range(count))] or resolutions(
        resolution, coarsest
    )
    found = []
    for n, voxel in enumerate(levels):
        velocities, iterations = _effort(voxel, last=voxel == resolution)
        stage = _stage(settings, voxel, settings.iterations or iterations)
        if settings.misfit == "information":
            stage, velocities = _stiffened(stage, settings), 2 if voxel == resolution else 1
        elif voxel > resolution:
            stage = _guiding(stage, first=n == 0)
        elif n:
            stage = _finishing(stage)
        found += [stage] * (settings.stages[n] if count else velocities)
    return found


def between_visits(across: bool) -> list[Stage]:
    """A brain that has shifted smoothly, seen in one contrast or `across` two."""
    found = stages(RegisterSettings(misfit="information", stages=(2, 1)), 2.0)
    if across:
        return found
    return [
        replace(x, misfit="correlation", beta=(_SHIFT / x.voxel) ** 2, gamma=x.gamma / 10)
        for x in found
    ]


def between_images(settings: TransportSettings, size: float) -> list[Stage]:
    """For any two images that are about `size` voxels across, where a voxel is the resolution.

    A cell is two voxels wide, which is too coarse for what changes from one voxel to the next. So
    unless the caller has chosen the levels, small images get finer ones.
    """
    if settings.stages:
        levels = [2.0**n for n in reversed(range(len(settings.stages)))]
    else:
        levels = resolutions(1.0, 1.01 * size / _FEWEST)
        levels += [x for x in (0.5, 0.25) if size / x <= _AFFORDABLE and not settings.resolution]
    found = []
    for voxel, count in zip(levels, settings.stages or [2] * len(levels), strict=True):
        stage = _stage(settings, voxel, settings.iterations)
        found += [replace(stage, blur=0.7, source_length=3 * voxel)] * count
    return found


def _stage(settings: RegisterSettings | TransportSettings, voxel: float, iterations: int) -> Stage:
    return Stage(
        voxel=voxel,
        iterations=iterations,
        tolerance=settings.tolerance,
        misfit=settings.misfit,
        delta=0.05 if settings.misfit == "huber" else 0.1,
        alpha=settings.alpha,
        beta=settings.beta,
        gamma=settings.gamma,
        beta_v=settings.beta_v,
        beta_w=settings.beta_w,
        symmetric=True,
    )


def _guiding(stage: Stage, first: bool) -> Stage:
    """Before a finer level, a smooth map that goes far is worth more than a close fit.

    After a coarser one less than a cube is left to move, which a single time step can follow.
    """
    own: dict[str, Any] = {
        "beta": 3 * stage.beta,
        "gamma": 0.3 * stage.gamma,
        "beta_w": 2 * stage.beta_w,
        "blur": 0.7 if stage.voxel > COARSE else 0.5,
        "source_length": 3 * stage.voxel,
    }
    return replace(stage, time_steps=None if first else 1, **own)


def _finishing(stage: Stage) -> Stage:
    """The last level moves so little that transport hardly blurs, and the fixed scan can stay."""
    return replace(stage, symmetric=False, time_steps=1, band=0.9, source_length=1.5)


def _stiffened(stage: Stage, settings: RegisterSettings) -> Stage:
    """Two contrasts share less detail, so what the caller has not chosen keeps the map smooth."""
    own: dict[str, Any] = {"beta": (_SMOOTHING / stage.voxel) ** 2, "gamma": 2e-4 * stage.voxel**2}
    own |= {"beta_v": 0.0, "beta_w": 0.0, "iterations": 15, "tolerance": 1e-4}
    unset = {n: x for n, x in own.items() if getattr(settings, n) == settings.options()[n].default}
    return replace(stage, **unset)


def _effort(voxel: float, last: bool) -> tuple[int, int]:
    """Velocities and iterations on a level. An iteration costs eight times that of the last."""
    if voxel > COARSE:
        return 4 if last else 1 if voxel > COARSEST else 2, 20
    if voxel > FINE:
        return 4, 20
    return (3, 8) if voxel > FINE / 2 else (2, 8)


def _paper(settings: RegisterSettings, resolution: float) -> list[Stage]:
    # With α = 0 the condition number goes with h⁻⁴, and so the iterations with h⁻².
    # Their ½ Huber with δ = 1 on intensities up to 100 is 50 times ours with δ = 0.01.
    return [
        Stage(
            voxel=resolution,
            iterations=settings.iterations or math.ceil(iterations / max(resolution, 1) ** 2),
            tolerance=settings.tolerance,
            misfit="huber",
            delta=0.01,
            alpha=alpha,
            beta=beta,
            gamma=2 * 1e-2 / 50,
        )
        for alpha, beta, iterations in _PAPER
    ]
