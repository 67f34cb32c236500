"""Whether a mesh belongs to the brain that `transfer` is to carry it from."""

import logging
from pathlib import Path

import numpy as np

from fem_sibia.errors import InputError
from fem_sibia.imaging.background import cleared
from fem_sibia.imaging.image import Image, transform
from fem_sibia.io.images.subjects import list_atlas
from fem_sibia.io.images.volumes import read_image
from fem_sibia.io.runs.folder import Run
from fem_sibia.io.runs.hashes import hashes_of
from fem_sibia.meshing import quality
from fem_sibia.meshing.mesh import Frame, Mesh
from fem_sibia.meshing.placement import Enclosure
from fem_sibia.workflows.transfer.frames import FRAMES, NAME_THE_VOLUME, Side

logger = logging.getLogger(__name__)

_ROLES = {"moving": ("moving", "atlas"), "fixed": ("fixed", "patient", "t1")}
"""The inputs of a run that show the brain of each space."""
_OTHER = {"moving": "fixed", "fixed": "moving"}
_SWITCH = {"moving": "add --inverse", "fixed": "omit --inverse"}
_SMALLEST_MM = 1.0
"""A whole head in metres is less wide than this."""
_LEAST_ATLAS_DICE = 0.85
"""Of two brains in one standard space, which may be stripped differently."""


def check_template(name: str, run: Run, space: str) -> None:
    """A template is a mesh of the default atlas, and means nothing in another brain."""
    atlas = list_atlas(None)
    known = set(hashes_of(atlas.files))
    if _hashes(run, space) & known:
        return
    fault = f"{name} is a mesh of the default atlas, and the {space} image of {run.folder}"
    if _hashes(run, _OTHER[space]) & known:
        raise InputError(f"{fault} is the other brain; {_SWITCH[space]}")
    if images := _brain_images(run, space):
        dice = Enclosure(images).dice(Enclosure([read_image(file) for file in atlas.files]))
        if dice < _LEAST_ATLAS_DICE:
            raise InputError(
                f"{fault} is another brain (their Dice overlap is {dice:.2f}); use a run of couple "
                "without --atlas, or give a mesh of that image"
            )
    logger.warning("%s is another file; the result holds only if that is in MNI152 space", fault)


def check_placement(mesh: Mesh, path: Path, run: Run, side: Side, certain: bool) -> None:
    """Refuse a mesh that is evidently in the other frame, or in neither."""
    if len(mesh.points) > 1 and (width := np.ptp(mesh.points, axis=0).max()) < _SMALLEST_MM:
        raise InputError(
            f"{path} is {width:.2g} across, so it seems to be in metres; scale it to millimetres, "
            "or give --allow-outside if it is that small"
        )
    space, given = side.space, side.frame
    other: Frame = "tkr" if given == "scanner" else "scanner"
    images = _brain_images(run, space)
    if not images:
        logger.info("the run's %s image is gone; checking the mesh against its grid alone", space)
        images = [Image(np.ones(run.grid(space).shape, np.float32), run.grid(space).affine)]
    brain, triangles = Enclosure(images), quality.surfaces(mesh)[0]
    here, there = (
        brain.place(transform(side.to_scanner(f), mesh.points), triangles) for f in (given, other)
    )
    remedy, first = f"give --frame {other}", ""
    if not side.trusted:
        # Against a surface RAS that is not FreeSurfer's, the better fit of scanner RAS says little.
        first = f"if it was made from FreeSurfer's surfaces, {NAME_THE_VOLUME} --reference; else "
        remedy = first + ("omit --frame" if given == "tkr" else remedy)
    outside = f"in {FRAMES[given]}, {here.outside:.0%} of it lies outside the {space} brain"
    if here.outside > 0.03 and there.outside < here.outside / 4 and not here.sharper_than(there):
        raise InputError(f"{path}: {outside}, and in {FRAMES[other]} {there.outside:.0%}; {remedy}")
    if here.outside > 0.5:
        raise InputError(
            f"{path}: {outside}, and in {FRAMES[other]} {there.outside:.0%}; {first}give a mesh of "
            f"that image in millimetres, {_SWITCH[space]} if it is of the other image, or give "
            "--allow-outside if it is meant to reach beyond the brain"
        )
    if there.sharper_than(here) and there.outside <= here.outside + 0.01:
        doubt = (
            f"{path}: its surface follows the edges of the {space} image in {FRAMES[other]}, and "
            f"not in {FRAMES[given]}; {remedy}"
        )
        if not certain:
            raise InputError(f"{doubt}, or --frame {given} to insist")
        logger.warning(doubt)
    elif here.outside > 0.1:
        logger.warning("%s: %s, where the map is only a guess", path, outside)

    if images := _brain_images(run, _OTHER[space]):
        surface = mesh.surface_to_scanner
        if surface is None:
            surface = np.array(run.spaces[_OTHER[space]]["surface_to_scanner"], float)
        points = transform(surface, mesh.points) if given == "tkr" else mesh.points
        beyond = Enclosure(images).place(points, triangles)
        if beyond.sharper_than(here) and beyond.outside <= here.outside + 0.01:
            logger.warning(
                "%s: its surface follows the edges of the %s image, and not of the %s one; %s",
                *(path, _OTHER[space], space, f"{_SWITCH[space]} if it is a mesh of that brain"),
            )


def _inputs(run: Run, space: str) -> dict[Path, str]:
    inputs = run.record.get("inputs", {})
    files = (file for role in _ROLES[space] for file in inputs.get(role, []))
    return {Path(file["path"]): file["sha256"] for file in files}


def _hashes(run: Run, space: str) -> set[str]:
    return set(_inputs(run, space).values())


def _brain_images(run: Run, space: str) -> list[Image]:
    """The run's inputs in a space, if they are still there; else the next best thing, if any."""
    files = _inputs(run, space)
    try:
        if files and hashes_of(list(files)) == tuple(files.values()):
            return [cleared(read_image(path)) for path in files]
    except (OSError, InputError) as error:
        logger.debug("the run's inputs cannot be read: %s", error)
    if not (warped := run.folder / "warped.nii.gz").is_file():
        return []
    image, grid = cleared(read_image(warped)), run.grid(space)
    if space == "fixed":
        return [image]
    return [Image(image.sample(grid.points() + run.inverse_warp().data), grid.affine)]
