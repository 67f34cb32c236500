"""Label schemes: what each number of a segmentation means, and images of a tumor."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from fem_sibia.errors import InputError
from fem_sibia.imaging import layers
from fem_sibia.imaging.anatomy import TISSUES, Anatomy, Lesion
from fem_sibia.imaging.image import Image
from fem_sibia.io.files import PathLike
from fem_sibia.io.images import bids, roles
from fem_sibia.io.images.segments import Segments
from fem_sibia.io.images.volumes import read_image, read_labels
from fem_sibia.runtime.journal import note_reading

logger = logging.getLogger(__name__)

Meanings = dict[int, str]
"""The role of each label."""

TUMOR_ROLES = ("tumor", "core", "oedema")
_ROLES = (*TISSUES, *TUMOR_ROLES, "cavity", "background")
_EXAMPLE = "gm=2,wm=3,csf=1,tumor=4+5"
_LARGEST_LABEL = 1_000_000
_LARGEST_TUMOR_ML = 700

SCHEMES = {
    "brats2021": "core=1+4,oedema=2",
    "brats2023": "core=1+3,oedema=2",
    "brats2024": "core=1+3,oedema=2,cavity=4",
    "decathlon": "core=2+3,oedema=1",
    "gliodil": "core=1+4,oedema=2+3",
    "glia": "core=1+4,oedema=2,gm=5,wm=6,csf=7+8",
    "fast": "csf=1,gm=2,wm=3",
    "freesurfer": (
        "gm=3+8-13+17-20+26+27+42+47-56+58+59+80-82+172+183+184+1000-2999+11100-12300,"
        "wm=2+7+16+25+28+34+41+46+57+60+66+77-79+85+99+173-175+178+192+250-255+267+3000-5002"
        "+13100-14175,"
        "csf=1+4-6+14+15+24+29-31+40+43-45+61-63+72+122+257+520,"
        # The rest of the head, as SAMSEG and CHARM label it.
        "background=118-121+123-135+165+258+259+262+501-517+530+902+907-916+930"
    ),
}

ENHANCING = {
    "brats2021": 4,
    "brats2023": 3,
    "brats2024": 3,
    "decathlon": 3,
    "gliodil": 1,
    "glia": 4,
}
"""The label of the part of the core that takes up contrast agent."""

# The challenge's own file names tell the years in which label 4 is tumor from the later ones.
_NAMED = {
    r"brats(17|18|19|20|2021)_": ("brats2021",),
    r"brats-gli-": ("brats2023", "brats2024"),
    r"recurrence_preop\.": ("brats2024",),  # PredictGBM
}


def parse_labels(text: str) -> Meanings:
    """Read a mapping such as `gm=2,wm=3,csf=1,tumor=4+5,background=10-12`."""
    meanings: Meanings = {}
    for entry in text.split(","):
        role, _, numbers = (part.strip().lower() for part in entry.partition("="))
        if role not in _ROLES:
            raise InputError(
                f"labels {text!r}: {role!r} is none of {', '.join(_ROLES)}; write as in {_EXAMPLE}"
            )
        for term in numbers.split("+"):
            match = re.fullmatch(r"\s*(\d+)\s*(?:-\s*(\d+)\s*)?", term)
            first, last = (int(match[1]), int(match[2] or match[1])) if match else (1, 0)
            if not first <= last <= _LARGEST_LABEL:
                raise InputError(
                    f"labels {text!r}: {term!r} is not a label or a range; write as in {_EXAMPLE}"
                )
            for label in range(first, last + 1):
                if meanings.setdefault(label, role) != role:
                    raise InputError(
                        f"labels {text!r}: {label} is both {meanings[label]} and {role}; "
                        "give each label one meaning"
                    )
    if meanings.pop(0, "background") != "background":
        raise InputError(f"labels {text!r}: 0 is always the background; leave it out")
    return meanings


def read_anatomy(
    path: str | Path, *, scheme: str | None = None, labels: str | None = None, flags: str = "--"
) -> Anatomy:
    """The tissues in one label image, and its tumor if it has one."""
    image = read_labels(path)
    inside = image.data != 0
    values = image.data[inside]
    present = [int(label) for label in np.unique(values)]
    if not present:
        raise InputError(f"{path}: the image is empty; give a segmentation of the brain")
    readings = _readings(Path(path), present, "wm", scheme, labels, flags)
    meanings = readings[0]
    if unknown := [label for label in present if label not in meanings]:
        raise InputError(
            f"{path}: {flags}labels does not say what {_listed(unknown)} stand for; add them to a "
            "tissue, or leave them out with background=..."
        )
    for role in ("gm", "wm"):
        if not _having(meanings, role, present):
            raise InputError(
                f"{path}: none of its labels ({_listed(present)}) is {role}; check {flags}scheme "
                f"or {flags}labels, or for a tumor segmentation alone use --t1 and --seg"
            )
    tissues = np.zeros((*image.grid.shape, 3), np.float32)
    tissues[inside] = np.stack(
        [np.isin(values, _having(meanings, role, present)) for role in TISSUES], axis=-1
    )
    sick = any(meanings[label] in TUMOR_ROLES for label in present)
    parts = _lesion(path, image, present, readings).parts() if sick else {}
    anatomy = Anatomy(image.with_data(tissues), **parts)
    if (order := layers.true_order(anatomy)) != (0, 1, 2):
        true = {TISSUES[channel]: role for role, channel in zip(TISSUES, order, strict=True)}
        said = {label: true.get(meanings[label], meanings[label]) for label in present}
        mended = ",".join(
            f"{role}={'+'.join(map(str, own))}"
            for role in _ROLES
            if (own := _having(said, role, present))
        )
        doubt = (
            f"{path}: its labels are in another order than they were read in, since white matter "
            f"lies within grey, and grey within CSF; give {flags}labels {mended}"
        )
        if labels is None:
            raise InputError(doubt + (f" in place of {flags}scheme" if scheme else ""))
        logger.warning("%s", doubt)
    return anatomy


def read_lesion(
    path: str | Path,
    *,
    scheme: str | None = None,
    labels: str | None = None,
    roi: Sequence[str] = (),
    scan: PathLike | None = None,
    divided: bool = True,
    resected: bool = False,
    flags: str = "--",
) -> Lesion:
    """The tumor, from 0 to 1, in a mask, a probability map, a label image or a list of structures.

    Any cavity comes with it, and if `divided` its core. With `resected`, a cavity alone will do,
    and one with nothing but oedema around it has an empty core.
    `roi` names the structures, which belong to `scan`. `flags` begins the flags that errors name.
    """
    segments = Segments.of(Path(path), scan, roi)
    if roi and not segments:
        raise InputError(f"{path} has no named structures; leave out {flags}roi")
    if segments:
        segments = segments.chosen(roi) if roi else segments
        numbers, chosen = [x.number for x in segments.drawn], (scheme, labels) != (None, None)
        meanings = (
            _readings(Path(path), numbers, "core", scheme, labels, flags)[0] if chosen else None
        )
        lesion = segments.lesion(meanings, flags, resected)
    else:
        lesion = _read_image(path, scheme, labels, divided, resected, flags)
    data = lesion.tumor.data
    if not (data.max() >= 0.5 or (resected and lesion.cavity)):
        raise InputError(
            f"{path}: the tumor is empty (no voxel is labelled tumor or reaches 0.5); check the "
            f"segmentation, and {flags}scheme or {flags}labels"
        )
    millilitres = float(data.sum()) * lesion.tumor.grid.voxel_volume / 1000
    if millilitres > _LARGEST_TUMOR_ML:
        raise InputError(
            f"{path}: the tumor would measure {millilitres:.0f} mL, the size of a brain; give "
            f"the tumor's segmentation, or name its labels with {flags}labels tumor=..."
        )
    return lesion


def _read_image(
    path: str | Path,
    scheme: str | None,
    labels: str | None,
    divided: bool,
    resected: bool,
    flags: str,
) -> Lesion:
    image = read_image(path)
    inside = image.data > 0
    values = image.data[inside]
    whole = np.rint(values)
    present = [int(label) for label in np.unique(whole) if label]
    integral = bool(np.all(np.abs(values - whole) < 0.02))
    if scheme is None and labels is None and integral and present:
        labels = _from_table(Path(path), present, flags)
    if scheme is not None or labels is not None:
        labelled = True
        if not integral:
            raise InputError(
                f"{path}: a scheme was given, but the values are not whole numbers; resample "
                f"labels by nearest neighbour, or for probabilities drop {flags}scheme and "
                f"{flags}labels"
            )
    else:
        # Percentages and bytes take many values, or just one if they are a mask.
        scaled = (len(present) > 16 or len(present) == 1) and present[-1] >= 50
        labelled = integral and (not scaled or _fits("freesurfer", present))

    if labelled and present:
        readings = _readings(Path(path), present, "core", scheme, labels, flags)
        numbers = np.zeros(image.grid.shape, np.int32)
        numbers[inside] = whole
        return _lesion(path, image.with_data(numbers), present, readings, divided, resected)
    data = np.zeros_like(image.data, np.float32)
    if values.size:
        data[inside] = np.minimum(values / probability_scale(float(values.max()), path), 1)
    return Lesion(image.with_data(data))


def _from_table(path: Path, present: list[int], flags: str) -> str | None:
    """The labels of a BIDS `_dseg`, by the names in its table."""
    if (table := bids.label_table(path)) is None:
        return None
    named = bids.label_names(table)
    found = {x: role for x in present if (role := roles.likely_role(named.get(x, "")))}
    advice = f"say which are tumor with {flags}labels, as in tumor=1+2"
    if absent := [x for x in present if x not in named]:
        raise InputError(f"{table} does not name label {_listed(absent)} of {path.name}; {advice}")
    others = ", ".join([f"{x} {named[x]!r}" for x in present if x not in found][:8])
    if not found:
        raise InputError(
            f"{table} names no tumor among the labels of {path.name} ({others}); {advice}"
        )
    if others:
        logger.warning("%s: by %s, these labels are not tumor: %s", path, table.name, others)
    labels = ",".join(f"{role}={label}" for label, role in found.items())
    logger.info("%s: by %s, read as %s", path, table.name, labels)
    return labels


def _lesion(
    path: str | Path,
    image: Image,
    present: list[int],
    readings: list[Meanings],
    divided: bool = True,
    resected: bool = False,
) -> Lesion:
    """The `readings` of a label image agree on the whole tumor, but may differ on its parts."""
    inside = image.data != 0
    values = image.data[inside]

    def mask(labels: list[int]) -> Image:
        data = np.zeros(image.grid.shape, np.float32)
        data[inside] = np.isin(values, labels)
        return image.with_data(data)

    whole = [label for label in present if readings[0].get(label) in TUMOR_ROLES]
    removed = _having(readings[0], "cavity", present)
    cavity = mask(removed) if removed else None
    if not divided:
        return Lesion(mask(whole), cavity=cavity)
    # Beside `core`, the rest of `tumor` is oedema, and the other way round.
    cores = {
        tuple(_having(x, "core", whole) or [label for label in whole if x[label] != "oedema"])
        for x in readings
    }
    core = list(min(cores))
    if len(cores) > 1 and len(whole) > 1:
        core = _innermost(image, whole, sorted(cores))
        if core != whole:
            oedema = _listed([label for label in whole if label not in core])
            logger.info("%s: label %s is read as oedema, since it surrounds the rest", path, oedema)
    if 0 < len(core) < len(whole):
        note_reading(Path(path), core_labels=core)
    told_apart = len(core) < len(whole) and (core or (resected and cavity))
    return Lesion(mask(whole), mask(core) if told_apart else None, cavity)


def _innermost(image: Image, whole: list[int], cores: list[tuple[int, ...]]) -> list[int]:
    """Of the possible cores, the one that leaves most of the tumor's surface to its oedema."""
    from scipy import ndimage

    labels = image.with_data(image.data * np.isin(image.data, whole)).cropped().data
    surface = (labels > 0) & ~ndimage.binary_erosion(labels > 0)

    def lead(core: tuple[int, ...]) -> float:
        if not 0 < len(core) < len(whole):
            return 0.0
        parts = [np.isin(labels, core)]
        parts.append((labels > 0) & ~parts[0])
        # Of each part's own surface, the share that is also the tumor's.
        inner, outer = (surface[x & ~ndimage.binary_erosion(x)].mean() for x in parts)
        return float(outer - inner)

    return list(max(cores, key=lead)) or whole


def probability_scale(peak: float, path: str | Path, *, others: float = 1) -> float:
    """The value that stands for certainty in a map with this maximum: 1, 100 or 255.

    `others` is the scale of the subject's other maps, which decides for a map with a low peak.
    """
    if peak <= 1.25:
        return 1
    if peak > 280 or (peak < 50 and others == 1):
        raise InputError(
            f"{path}: values up to {peak:.4g} are neither labels nor probabilities in 0 to 1, "
            "100 or 255; rescale the map, or resample labels by nearest neighbour"
        )
    scale = others if peak < 90 and others > 1 else 100 if peak <= 110 else 255
    logger.warning("%s: values reach %.4g, so they were divided by %d", path, peak, scale)
    return scale


def _readings(
    path: Path,
    present: list[int],
    needed: str,
    scheme: str | None,
    labels: str | None,
    flags: str = "--",
) -> list[Meanings]:
    """The user's mapping or scheme; or all schemes that fit, if they agree on what is tumor."""
    if scheme is not None and labels is not None:
        raise InputError(f"{path}: both {flags}scheme and {flags}labels were given; keep one")
    if labels is not None:
        return [parse_labels(labels)]
    if scheme is not None:
        if scheme not in SCHEMES:
            raise InputError(f"{path}: no scheme is called {scheme!r}; use {', '.join(SCHEMES)}")
        meanings = parse_labels(SCHEMES[scheme])
        if unknown := [label for label in present if label not in meanings]:
            raise InputError(
                f"{path}: the scheme {scheme} has no label {_listed(unknown)}; choose another "
                f"{flags}scheme, or give {flags}labels as in {_EXAMPLE}"
            )
        return [meanings]

    names = schemes_of(path, present, needed)
    if not names:
        kind = "a tumor" if needed == "core" else "tissues"
        raise InputError(
            f"{path}: its labels ({_listed(present)}) fit no known scheme of {kind}; "
            f"say what they mean with {flags}labels, as in {_EXAMPLE}"
        )
    tables = [parse_labels(SCHEMES[name]) for name in names]
    plain = {"core": "tumor", "oedema": "tumor", "cavity": "a resection cavity"}
    said = {label: [plain.get(x[label], x[label]) for x in tables] for label in present}
    if doubtful := [label for label in present if len(set(said[label])) > 1]:
        readings = ", ".join(map(" in ".join, zip(said[doubtful[0]], names, strict=True)))
        raise InputError(
            f"{path}: label {doubtful[0]} is {readings}; choose one with {flags}scheme"
        )
    # Other data sets use the same numbers for parts of the tumor, as BraTS-PED does with 4.
    if names[0] not in _named(path) and (dropped := _having(tables[0], "cavity", present)):
        raise InputError(
            f"{path}: its labels ({_listed(present)}) fit {names[0]}, which leaves out "
            f"{_listed(dropped)} as a resection cavity, but elsewhere that is tumor; give "
            f"{flags}scheme {names[0]}, or {flags}labels tumor={'+'.join(map(str, present))}"
            + f"; GliODIL's labels need {flags}scheme gliodil"
            * _fits("gliodil", present)
        )
    if present != [1]:
        logger.info("%s: labels %s read as %s", path, _listed(present), " or ".join(names))
        note_reading(path, inferred_schemes=names)
    return tables


def schemes_of(path: Path, present: list[int], needed: str) -> list[str]:
    """Those that have a file's labels and the role `needed`; its collection's, if they are some."""
    names = [name for name in SCHEMES if f"{needed}=" in SCHEMES[name] and _fits(name, present)]
    # GliODIL's numbers are BraTS's with other meanings, so only its files' names speak for it.
    return [x for x in names if x in _named(path)] or [x for x in names if x != "gliodil"]


def _named(path: Path) -> tuple[str, ...]:
    name = path.name.lower()
    if re.match(r"segm(_rec)?\.", name) and any(path.parent.glob("segm_rec.*")):
        return ("gliodil",)
    return next((x for pattern, x in _NAMED.items() if re.match(pattern, name)), ())


def _fits(scheme: str, present: list[int]) -> bool:
    # FreeSurfer's table covers most small numbers, so it also has to show in what is present.
    if scheme == "freesurfer" and not (41 in present or any(n >= 1000 for n in present)):
        return False
    return parse_labels(SCHEMES[scheme]).keys() >= set(present)


def _having(meanings: Meanings, role: str, present: list[int]) -> list[int]:
    return [label for label in present if meanings.get(label) == role]


def _listed(labels: list[int]) -> str:
    words = [str(label) for label in labels]
    return ", ".join(words if len(words) <= 8 else [*words[:8], "..."])
