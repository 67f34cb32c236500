"""Which of the label settings of `margin` describe which of its files."""

from pathlib import Path

import numpy as np

from fem_sibia.errors import InputError
from fem_sibia.imaging.anatomy import TISSUES, Anatomy, Lesion
from fem_sibia.imaging.image import Image
from fem_sibia.imaging.lesions import TUMOR_ROLES
from fem_sibia.io.files import PathLike
from fem_sibia.io.images import subjects
from fem_sibia.io.images.labels import read_anatomy, read_lesion
from fem_sibia.io.images.names import find_image
from fem_sibia.io.images.schemes import SCHEMES, parse_labels
from fem_sibia.io.images.segments import Segments
from fem_sibia.io.images.volumes import looks_like_labels, read_image
from fem_sibia.settings.margin import MarginSettings


def read_present(
    path: PathLike, tissues: PathLike | None, scan: PathLike | None, settings: MarginSettings
) -> Lesion:
    """TUMOR. A scheme or labels that name no lesion are left to an image of tissues."""
    scheme: str | None = settings.scheme
    labels = settings.labels
    if tissues is not None and not Path(tissues).is_dir():
        scheme, labels = _naming(settings, {*TUMOR_ROLES, "cavity"})
    return read_lesion(
        Path(path),
        scheme=scheme,
        labels=labels,
        roi=settings.roi,
        scan=scan,
        needed="tumor",
        resected=True,
    )


def read_later_tumor(path: PathLike, scan: PathLike | None, settings: MarginSettings) -> Image:
    """The follow-up as a mask. After surgery, a label may mean something else than before."""
    scheme, labels = settings.follow_up_scheme, settings.follow_up_labels
    roi = settings.follow_up_roi
    earlier = _naming(settings, set(TUMOR_ROLES))[1]
    if earlier and scheme is None and labels is None and not Segments.of(Path(path), scan, roi):
        data, meanings = read_image(path).data, parse_labels(earlier)
        present = np.unique(np.rint(data[data > 0.5]))
        if looks_like_labels(data) and any(
            meanings.get(int(x)) not in TUMOR_ROLES for x in present
        ):
            raise InputError(
                f"{path} has labels that --labels does not count as tumor, and --labels does not "
                "apply to a follow-up; say which of them count with --follow-up-labels"
            )
    image = read_lesion(
        Path(path),
        scheme=scheme,
        labels=labels,
        roi=roi,
        scan=scan,
        needed="tumor",
        flags="--follow-up-",
    ).tumor
    return image.with_data(image.data >= 0.5)


def read_tissues(path: PathLike, tumor: PathLike, settings: MarginSettings) -> Anatomy:
    """A label image, or a folder of maps."""
    if not Path(path).is_dir():
        scheme, labels = _naming(settings, set(TISSUES))
        return read_anatomy(Path(path), scheme=scheme, labels=labels)
    if (own := find_image(path, "tumor")) is None:
        return subjects.read_atlas(Path(path)).anatomy
    scheme, labels = (settings.scheme, settings.labels) if own.samefile(tumor) else (None, None)
    return subjects.read_patient(Path(path), scheme=scheme, labels=labels).anatomy


def _naming(settings: MarginSettings, roles: set[str]) -> tuple[str | None, str | None]:
    """The scheme and the labels, each only if it gives a label to one of `roles`."""

    def names(labels: str | None) -> bool:
        return labels is not None and not roles.isdisjoint(parse_labels(labels).values())

    return (
        settings.scheme if settings.scheme and names(SCHEMES[settings.scheme]) else None,
        settings.labels if names(settings.labels) else None,
    )
