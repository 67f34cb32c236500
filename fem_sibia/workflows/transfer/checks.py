"""Whether a mesh belongs to the brain that `transfer` is to carry it from."""

import logging
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from fem_sibia.errors import InputError
from fem_sibia.imaging.background import cleared
from fem_sibia.imaging.image import Image, transform
from fem_sibia.imaging.pyramid import binned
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
_LEAST_LIKENESS = 0.85
"""A correlation with the default atlas. A copy at 4 mm has 0.95, and Colin27, which is another
brain in the same space, 0.77."""
_LIKENESS_MM = 4.0
_MOST_OUTSIDE = 0.1
_INSIST = "give --allow-outside if it is right as it is"


def check_template(name: str, path: Path, run: Run, space: str) -> None:
    """A template is a mesh of the default atlas, and means nothing in another brain."""
    atlas = list_atlas(None)
    known = set(hashes_of(atlas.files))
    own = _hashes(run, space)
    if own & known:
        return
    fault = f"{name} is a mesh of the default atlas, and the {space} image of {run.folder}"
    if _hashes(run, _OTHER[space]) & known:
        raise InputError(f"{fault} is the other brain; {_SWITCH[space]}")
    if not own:  # a run that a program has put together names no image to judge by
        return
    if not (images := _brain_images(run, space)):
        raise InputError(f"{fault} is another file, which is gone; restore it, or give {path}")
    likeness = _likeness(images, [read_image(x) for x in atlas.files])
    if likeness < _LEAST_LIKENESS:
        raise InputError(
            f"{fault} is another brain (their correlation is {likeness:.2f}); use a run of couple "
            f"without --atlas, or give a mesh of that image, or {path} to insist"
        )


def _likeness(images: list[Image], atlas: list[Image]) -> float:
    """The strongest correlation of an image with one of the atlas's, inside the brain of its T1."""
    atlas = [binned(image, _LIKENESS_MM) for image in atlas]
    t1 = atlas[-1]
    points = transform(t1.affine, np.argwhere(t1.data > 0.2 * t1.data.max()))
    own = [binned(image, _LIKENESS_MM).sample(points) for image in images]
    pairs = ((values, image.sample(points)) for values in own if np.ptp(values) for image in atlas)
    return max((abs(float(np.corrcoef(pair)[0, 1])) for pair in pairs), default=0.0)


def check_placement(mesh: Mesh, path: Path, run: Run, side: Side, reference: bool) -> None:
    """Refuse a mesh that is evidently in the other frame, or in neither.

    `reference` says whether the user named the volume that defines its surface RAS.
    """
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
    if there.sharper_than(here) and there.outside <= here.outside + 0.01:
        raise InputError(
            f"{path}: its surface follows the edges of the {space} image in {FRAMES[other]}, and "
            f"not in {FRAMES[given]}; {remedy}, or {_INSIST}"
        )
    if here.outside > _MOST_OUTSIDE:
        raise InputError(
            f"{path}: {outside}, and in {FRAMES[other]} {there.outside:.0%}; {first}give a mesh of "
            f"that image in millimetres, {_SWITCH[space]} if it is of the other image, or give "
            "--allow-outside if it is meant to reach beyond the brain, where the map is a guess"
        )
    if given == "tkr" and not (side.trusted or reference or here.follows_an_edge):
        raise InputError(
            f"{path}: the {space} image is not conformed, so its surface RAS may be centimetres "
            f"from FreeSurfer's, and the mesh follows none of its edges; {NAME_THE_VOLUME} "
            f"--reference, or {_INSIST}"
        )


def check_direction(mesh: Mesh, carried: NDArray, path: Path, run: Run, side: Side) -> None:
    """Refuse a mesh that fits the target image better as it is than at its `carried` points.

    Both are judged in one image, so the contrasts of the run's two images play no part.
    """
    target, triangles = _OTHER[side.space], quality.surfaces(mesh)[0]
    if not len(triangles) or not (images := _brain_images(run, target)):
        return
    surface = mesh.surface_to_scanner
    if surface is None:
        surface = np.array(run.spaces[target]["surface_to_scanner"], float)
    brain = Enclosure(images)
    after = brain.place(carried, triangles)
    # A mesh of the other brain may well be in its other frame too.
    for points in mesh.points, transform(surface, mesh.points):
        before = brain.place(points, triangles)
        if before.sharper_than(after, 1.5) and before.outside <= after.outside + 0.01:
            raise InputError(
                f"{path}: its surface follows the edges of the {target} image already, and the map "
                f"takes it off them; {_SWITCH[side.space]} if it is a mesh of that brain, or "
                f"{_INSIST}"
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
