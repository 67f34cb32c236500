"""`grow`: simulate a tumor from a parameter file."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from mpi4py import MPI

from fem_sibia.anatomy.walls import find_walls
from fem_sibia.errors import InputError
from fem_sibia.growth.brain import Brain
from fem_sibia.growth.laws import with_parameters
from fem_sibia.growth.scan import Scan
from fem_sibia.imaging.anatomy import Lesion
from fem_sibia.imaging.image import Image
from fem_sibia.io.files import PathLike
from fem_sibia.io.images.labels import read_lesion
from fem_sibia.io.images.subjects import atlas_path, list_atlas, read_atlas
from fem_sibia.io.images.volumes import read_image, write_image
from fem_sibia.io.runs.folder import RunFolder
from fem_sibia.io.runs.parameters import AtlasReference, read_parameters
from fem_sibia.io.runs.result import Result
from fem_sibia.maps.flows import determinants
from fem_sibia.report import Panel, write_report
from fem_sibia.runtime.ranks import dealt, on_root
from fem_sibia.settings.forms import Forms
from fem_sibia.settings.grow import GrowSettings
from fem_sibia.workflows import outputs, resources
from fem_sibia.workflows.tumor import simulation
from fem_sibia.workflows.tumor.models import ChosenModel

logger = logging.getLogger(__name__)

BYTES_PER_VOXEL = 120


def grow(
    parameters: PathLike,
    out: PathLike,
    *,
    atlas: PathLike | None = None,
    tensor: PathLike | None = None,
    start: PathLike | None = None,
    settings: GrowSettings | None = None,
    forms: Forms | None = None,
    force: bool = False,
    comm: MPI.Comm | None = None,
) -> Result:
    """Grow the tumor of a parameter file, and write it on the atlas's grid to the folder `out`.

    `atlas` and `tensor` replace those that the file names, and the image `start` its seed.
    """
    settings, comm = settings or GrowSettings(), comm or MPI.COMM_SELF
    if Path(parameters).is_dir() and (Path(parameters) / "parameters.json").is_file():
        parameters = Path(parameters) / "parameters.json"
    given = read_parameters(parameters)
    if given.in_days and not settings.days:
        raise InputError(f"{parameters} has its rates per day; say how long to grow with --days")
    if settings.days and not given.in_days:
        raise InputError(
            f"{parameters} has its time in units of the tumor's age, since one scan gives no days; "
            "use --until, or calibrate on dated visits with `fem-sibia forecast`"
        )
    until, start = settings.days or settings.until, start or given.start
    if start is None and not len(given.tumor.seed.weights):
        raise InputError(f"{parameters} has no seed; add one, or give --start")
    tumor = replace(given.tumor, resolution=settings.resolution or given.tumor.resolution)
    path = atlas_path(given.atlas.path if atlas is None else atlas)
    if atlas is None and path and not path.exists():
        raise InputError(f"{parameters}: its atlas {path} is not there; give --atlas")
    if missing := [name for name in tumor.own_forms if not getattr(forms, name, None)]:
        raise InputError(
            f"{parameters} was fitted with a {missing[0]} of its caller's own; call fem_sibia.grow "
            "with the same forms, or name their file with --model"
        )
    listing, model = (
        list_atlas(path),
        ChosenModel.of(settings.model or tumor.law, forms, settings, comm),
    )
    backend = model.backend
    stored, taken = tumor.model.parameters, {*backend.forms.parameters, *backend.forms.images}
    if unknown := [name for name in stored if name not in taken]:
        raise InputError(
            f"{parameters} has a value for {unknown[0]}, which this model lacks; grow it with the "
            "model that it was fitted with, or remove that value"
        )
    resources.require_room("growth", listing.grid, tumor.resolution, BYTES_PER_VOXEL, backend, comm)
    inputs = {"parameters": parameters, "atlas": listing.files, "tensor": tensor or given.tensor}
    with RunFolder(
        out,
        command="grow",
        settings=settings,
        inputs=inputs | {"start": start} | model.inputs,
        arguments=model.given.described(),
        force=force,
        comm=comm,
        disk_bytes=5e7,
    ) as run:
        if given.atlas.sha256 and given.atlas.sha256 != run.hashes("atlas"):
            logger.warning("this is not the atlas that %s was fitted in", parameters)
        scheme: str | None = settings.scheme
        labels = settings.labels
        if (scheme, labels) == (None, None) and path and path.is_file():
            scheme, labels = _meaning_of_labels(given.atlas, path, run.hashes("atlas"))
        anatomy = on_root(comm, lambda: read_atlas(path, scheme=scheme, labels=labels).anatomy)
        factor = tumor.model.anisotropic_diffusivity
        if tensor is None and given.tensor and factor and settings.tensor_format is None:
            if settings.weighting is not None:
                raise InputError(
                    f"weighting has no effect on {given.tensor}, which is weighted already; leave "
                    "it out, or give water's tensors with --tensor"
                )
            tensors: Image | None = on_root(comm, partial(_stored_tensors, given.tensor))
        else:
            form = settings.tensor_format, settings.weighting or "linear", factor
            tensors = on_root(comm, lambda: simulation.tumor_tensors(tensor, *form))
        if tensors:
            simulation.require_overlap(
                tensors, anatomy.brain(), tensor or given.tensor, "the atlas's"
            )

        logger.info("growing to t = %g at %g mm", until, tumor.resolution)
        brain = Brain.share(anatomy.tissues, {tumor.resolution}, comm, find_walls)
        tumor = replace(tumor, model=with_parameters(tumor.model, backend.forms, brain))
        species = len(backend.law.species)
        scan = None if start is None else on_root(comm, partial(_scan, start, settings, species))
        grown = simulation.simulate(tumor, brain, tensors, backend, until, scan)
        voxel = grown.final.grid.voxel_volume / 1000
        history = [
            {
                "time": time,
                "volume_ml": float(np.count_nonzero(frame.data >= 0.5) * voxel),
                "burden_ml": float(frame.data.sum(dtype=np.float64) * voxel),
            }
            for time, frame in grown.frames
        ]
        metrics = {name: history[-1][name] for name in ("volume_ml", "burden_ml")}
        tissues = anatomy.tissues.cropped()
        panels = [
            Panel(
                f"day {time:.0f}" if given.in_days else f"t = {time:.2g}",
                tissues,
                "tissue",
                frame,
                {"c = 0.5": frame},
                maximum=1,
            )
            for time, frame in (grown.frames[n] for n in (0, len(grown.frames) // 2, -1))
        ]
        images = {"tumor": simulation.on_grid(grown.final, listing.grid)}
        pushes = grown.pushes(tumor, brain, backend) if tumor.model.mass_effect else []
        if pushes:
            last = pushes[-1]
            if last.least_determinant <= 0 or determinants(last.forth).data.min() <= 0:
                logger.warning("the push is too strong for this brain: it folds the tissue")
            metrics["largest_push_mm"] = float(np.linalg.norm(last.forth.data, axis=3).max())
            outputs.write_push(
                run.path(""), last.back.with_data(-last.back.data), listing.grid, comm
            )
            final = images["tumor_pushed"] = simulation.pushed(grown.final, last, listing.grid)
            moved = simulation.pushed(tissues, last, tissues.grid)
            panels.append(
                Panel("With its push", moved, "tissue", final, {"c = 0.5": final}, maximum=1)
            )
        record = run.record(
            metrics=metrics, history=history, notes=["This tumor is simulated."], times=grown.times
        )
        focus = outputs.centre_of(grown.final)
        tasks: list[Callable[[], object]] = [
            lambda: write_report(run.path(""), record, panels, focus=focus),
            lambda: grown.write(run.path("growth.xdmf"), tissues, pushes),
            lambda: grown.write_history(run.path("")),
            lambda: simulation.write_species(run.path(""), grown.species, listing.grid),
        ]
        tasks += [partial(write_image, run.path(f"{n}.nii.gz"), x) for n, x in images.items()]
        dealt(comm, tasks)
        return run.finish(record)


def _scan(path: PathLike, settings: GrowSettings, species: int) -> Scan | Image:
    """An image with a channel for each species, or else a tumor."""
    image = read_image(path, channels=species > 1)
    if image.data.ndim > 3:
        if image.data.shape[3] != species:
            raise InputError(f"{path} must have one volume, or one for each of {species} species")
        return image
    # A faint concentration is no tumor to `read_lesion`.
    if 0 < image.data.max() < 1:
        return Scan.of(Lesion(image.with_data(image.data.clip(0))))
    return Scan.of(read_lesion(Path(path), scheme=settings.start_scheme))


def _meaning_of_labels(
    named: AtlasReference, path: Path, hashes: tuple[str, ...]
) -> tuple[str | None, str | None]:
    """The parameter file's scheme and labels, if the image at `path` is the one that it names."""
    if named.sha256 == hashes or Path(named.path).resolve() == path.resolve():
        return named.scheme, named.labels
    if meaning := named.scheme or named.labels:
        logger.warning(
            "%s is not read as %s, which describes the parameter file's own atlas; if it "
            "applies, give it as --scheme or --labels",
            *(path, meaning),
        )
    return None, None


def _stored_tensors(path: str) -> Image:
    """T itself, as `couple` and `fit` keep it. Water's tensors here would do next to nothing."""
    field = read_image(path, channels=True)
    sizes = field.data[field.data[..., 0] > 0, :3] if field.data.shape[3:] == (6,) else np.zeros(0)
    if not sizes.size or not 0.5 < np.median(sizes.mean(axis=1)) < 2:
        raise InputError(
            f"{path} is not a field of tumor tensors scaled to 1, which is what the parameter "
            "file's tensor names; give a diffusion tensor image with --tensor and --tensor-format"
        )
    return field
