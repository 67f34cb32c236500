"""Patients whose truth is known, made in a brain that FreeSurfer has labelled.

Their laws are on purpose not the product's. Labels are those of BraTS 2024.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage
from scipy.spatial.transform import Rotation
from scores import distance_to
from scores.targets import BEYOND, region

from fem_sibia.imaging.image import Image, transform
from fem_sibia.imaging.pyramid import binned
from fem_sibia.io.images.subjects import read_atlas
from fem_sibia.io.images.volumes import read_image, read_labels, write_image

OEDEMA, CORE, CAVITY = 2, 3, 4
_CLEAR = {"tentorium": ("brainstem", "left"), "falx": ("callosum", "cerebellum"), "callosum": ()}
"""What a ball at each site stays 30 mm away from, so that no open way leads across."""


def beside(subject: Path, site: str, out: Path) -> None:
    """A core of 10 mm in the right hemisphere, 2 mm from a site."""
    labels, scan = read_labels(subject / "wmparc.mgz").data, read_image(subject / "brain.mgz")
    allowed = abs(distance_to(region(labels, BEYOND[site])) - 12) < 1
    for name in _CLEAR[site]:
        allowed &= distance_to(region(labels, name)) > 30
    buried = scan.with_data(region(labels, "right")).blurred(4).data * allowed
    ball = np.linalg.norm(scan.grid.points() - _peak(scan.with_data(buried)), axis=3) <= 10
    _write(out, scan.affine, t1=np.where(ball, 70, scan.data), seg=CORE * ball)


@dataclass(frozen=True)
class _Subject:
    scan: Image
    tissues: Image
    origin: NDArray
    """Deep in one label of white matter."""

    @classmethod
    def read(cls, folder: Path, near: int) -> "_Subject":
        labels = read_labels(folder / "wmparc.mgz").cropped(8)
        tissues = read_atlas(folder / "wmparc.mgz").anatomy.tissues.resampled(labels.grid)
        scan = read_image(folder / "brain.mgz").resampled(labels.grid)
        depth = distance_to(tissues.data[..., :2].sum(axis=3) < 0.5) * (labels.data == near)
        scan = scan.with_data(np.maximum(scan.data, 15) * (tissues.data.sum(axis=3) > 0.5))
        return cls(scan, tissues, _peak(labels.with_data(depth)))


def pushed(folder: Path, near: int, out: Path) -> None:
    """A ball swells from 4 to 40 mL. Tissue gives way along rays, less and less up to the skull."""
    subject, (first, last) = _Subject.read(folder, near), np.cbrt(np.array([3e3, 3e4]) / np.pi)
    scan, healthy = subject.scan, subject.tissues.blurred(0.6)
    now = scan.grid.points()
    free = scan.with_data(np.tanh(distance_to(~ndimage.binary_fill_holes(scan.data)) / 4))
    then = now.copy()
    for radius in np.geomspace(last, first, 16, endpoint=False):  # back in time
        spokes = then - subject.origin.astype(np.float32)
        rate = np.minimum(radius / (np.linalg.norm(spokes, axis=3) + 1e-6), 1) ** 3
        then -= spokes * (rate * free.sample(then) * np.log(last / first) / 16)[..., None]
    core, tissues = np.linalg.norm(then - subject.origin, axis=3) < first, healthy.sample(then)
    whole = ndimage.binary_dilation(core, None, 14, tissues[..., 1] > 0.3)
    whole = core | (scan.with_data(whole).blurred(1.5).data > 0.4) & (tissues[..., 2] < 0.5)
    for name, maps in ("healthy", healthy.data), ("patient", tissues * ~whole[..., None]):
        _write(out / name, scan.affine, gm=maps[..., 0], wm=maps[..., 1], csf=maps[..., 2])
    _write(out / "patient", scan.affine, tumor=whole, seg=np.where(core, CORE, OEDEMA * whole))
    shell = ~whole & (distance_to(whole) <= 15) & (tissues[..., :2].sum(axis=3) > 0.5)
    truth: dict[str, NDArray] = {}
    for name, zone in ("core", core), ("oedema", whole & ~core), ("shell", shell):
        truth |= {f"{name}_mask": zone, f"{name}_points": then[zone]}
    np.savez_compressed(out / "truth.npz", allow_pickle=False, **truth)


class _Cells:
    """∂c/∂t = div(k(1 + 2c)∇c) + ρc(1 − c^1.5) on cubes of 2 mm, with a patchy ρ."""

    def __init__(self, subject: _Subject, random: np.random.Generator) -> None:
        coarse = binned(subject.tissues, 2.0)
        grey, white, _ = np.moveaxis(coarse.data, 3, 0)
        self.alive, self.affine = grey + white > 0.6, coarse.affine
        self.k = random.uniform(0.08, 0.16) * (white + random.uniform(0.2, 0.5) * grey) * self.alive
        self.rho = random.uniform(0.025, 0.04) * np.exp(0.2 * _noise(random, grey.shape, 4))
        away = np.linalg.norm(coarse.grid.points() - subject.origin, axis=3)
        self.c = np.exp(-((away / 5) ** 2)) * self.alive

    def live_a_day(self) -> None:
        potential = self.c * (1 + self.c) / 4
        self.c = self.c + self.rho * self.c * (1 - self.c * np.sqrt(self.c))
        for axis in range(3):
            k, u, c = (np.moveaxis(x, axis, 0) for x in (self.k, potential, self.c))
            flow = np.minimum(k[1:], k[:-1]) * (u[1:] - u[:-1])
            c[:-1] += flow
            c[1:] -= flow
        self.c = np.where(self.c > 1e-9, self.c, 0)

    def at(self, points: NDArray) -> NDArray:
        cover = Image(self.alive, self.affine).sample(points)
        return Image(self.c, self.affine).sample(points) / np.maximum(cover, 0.01)


def growing(folder: Path, near: int, out: Path, seed: int, treated: bool) -> None:
    """Three visits, and the tumor 120 days later. Treatment is surgery and 60 Gy in six weeks."""
    subject, random = _Subject.read(folder, near), np.random.default_rng(seed)
    scan, cells = subject.scan, _Cells(subject, random)
    free = ndimage.binary_closing(subject.tissues.data[..., 2] + (scan.data == 0) < 0.5)
    levels, alpha = random.uniform((0.75, 0.2), (0.9, 0.45)), random.uniform(0.02, 0.03)
    while (cells.c > levels[1]).sum() * 0.008 < (40 if treated else 15):
        cells.live_a_day()
    days, tumors, cavity = [0, 100, 160] if treated else [0, 70, 150], [], np.zeros_like(free)
    for day in range(days[-1] + 121):
        if day in (*days, days[-1] + 120):
            wobble = np.stack([0.5 * _noise(random, free.shape, 4) for _ in range(3)], axis=3)
            c = cells.at(scan.grid.points() + wobble) * (free & ~cavity)
            seg = np.select([cavity, c > levels[0], c > levels[1]], [CAVITY, CORE, OEDEMA])
            tumors.append(c > levels[1])
        if day in days:
            pose = np.eye(4)
            pose[:3] = np.c_[Rotation.from_rotvec(random.normal(0, 0.05, 3)).as_matrix(), [5, 0, 9]]
            t1 = np.choose(seg, [scan.data, 0, 0.8 * scan.data, 70, 20])
            t1 = (t1 + random.normal(0, 2, t1.shape)).clip(1) * (scan.data > 0)
            _write(out / f"day_{day}", pose @ scan.affine, t1=t1, seg=seg)
        if treated and day == 0:
            cavity = ndimage.binary_fill_holes(seg == CORE)
            dose = scan.with_data(60.0 * (distance_to(cavity) < 18)).blurred(5)
            _write(out, pose @ scan.affine, dose=dose.data)
            cells.alive &= binned(scan.with_data(cavity), 2.0).data < 0.5
            cells.c, cells.k, d = cells.c * cells.alive, cells.k * cells.alive, binned(dose, 2.0)
        if treated and 28 <= day < 70 and day % 7 < 5:
            cells.c *= np.exp(-alpha * d.data / 30 * (1 + d.data / 300))
        cells.live_a_day()
    rows = (f"{day},day_{day}/t1.nii.gz,day_{day}/seg.nii.gz\n" for day in days)
    (out / "visits.csv").write_text("day,t1,seg\n" + "".join(rows))
    if treated:
        text = "kind,start,end,fractions,dose\nsurgery,0,,,\nradiotherapy,28,67,30,dose.nii.gz\n"
        (out / "treatments.csv").write_text(text)
    np.savez_compressed(out / "truth.npz", tumors=tumors, free=free & ~cavity, days=days)


def painted(folder: Path, visits: Sequence[Mapping[str, str]], out: Path) -> None:
    """Visits of 2 mm with given volumes. The tumor is the tissue that is nearest to one point."""
    subject = _Subject.read(folder, 4028)
    scan, tissues = binned(subject.scan, 2.0), binned(subject.tissues, 2.0)
    away = np.linalg.norm(scan.grid.points() - subject.origin, axis=3)
    away[tissues.data[..., :2].sum(axis=3) < 0.5] = np.inf
    before = 0.008 * away.argsort(axis=None).argsort().reshape(away.shape)
    rows = ["day,t1,seg"]
    for visit in visits:
        core, whole = (before < float(visit[x]) for x in ("enhancing_ml", "whole_ml"))
        t1, seg = scan.data * np.where(whole, 0.8, 1), np.select([core, whole], [CORE, OEDEMA])
        _write(out / (day := visit["day"]), scan.affine, t1=t1, seg=seg)
        rows.append(f"{day},{day}/t1.nii.gz,{day}/seg.nii.gz")
    (out / "visits.csv").write_text("\n".join(rows))


def _noise(random: np.random.Generator, shape: tuple[int, ...], width: float) -> NDArray:
    smooth = Image(random.standard_normal(shape, np.float32), np.eye(4)).blurred(width).data
    return smooth / smooth.std()


def _peak(image: Image) -> NDArray:
    return transform(image.affine, ndimage.maximum_position(image.data))


def _write(folder: Path, affine: NDArray, **images: NDArray) -> None:
    for name, data in images.items():
        write_image(folder / f"{name}.nii.gz", Image(data, affine), labels=data.dtype.kind != "f")
