"""DICOM files as scanners and planning systems write them."""

import numpy as np
from pydicom import Dataset, FileMetaDataset, uid

LPS = np.diag([-1.0, -1, 1, 1])
FRAME, STUDY = "1.2.3.4", "1.2.3.5"


def item(**values):
    made = Dataset()
    made.update(values)
    return made


def text(values):
    return [f"{x:.6f}" for x in np.ravel(values)]


def dataset(kind, modality, series, **values):
    made = item(
        SOPClassUID=kind,
        SOPInstanceUID=uid.generate_uid(),
        Modality=modality,
        SeriesInstanceUID=series,
        StudyInstanceUID=STUDY,
        FrameOfReferenceUID=FRAME,
        PatientName="Roe^Jane",
        PatientID="X-4711",
        PatientBirthDate="19590203",
        PatientSex="F",
        StudyDate="20210405",
        StudyTime="101010",
        StudyID="1",
        AccessionNumber="",
        **values,
    )
    made.file_meta = FileMetaDataset(item(TransferSyntaxUID=uid.ExplicitVRLittleEndian))
    return made


def write_series(folder, image, *, description="t1", enhanced=False, rle=False):
    """In 16 bits with a slope of 0.5, under names that are not in the slices' order."""
    folder.mkdir(parents=True, exist_ok=True)
    affine, spacing, series = LPS @ image.affine, image.grid.spacing, uid.generate_uid()
    stored = np.rint(2 * (image.data + 10)).astype("u2").T
    places = [
        {"ImagePositionPatient": text((affine @ [0, 0, z, 1])[:3])} for z in range(len(stored))
    ]
    turn = {"ImageOrientationPatient": text((affine[:3, :2] / spacing[:2]).T)}
    sizes = {"PixelSpacing": text(spacing[1::-1]), "SliceThickness": text(spacing[2])[0]}
    scale = {"RescaleSlope": 0.5, "RescaleIntercept": -10}
    order = np.random.default_rng(0).permutation(len(stored))
    if enhanced:
        groups = {
            "PlaneOrientation": turn,
            "PixelMeasures": sizes,
            "PixelValueTransformation": scale,
        }
        made = dataset(uid.EnhancedMRImageStorage, "MR", series)
        made.SharedFunctionalGroupsSequence = [
            item(**{f"{k}Sequence": [item(**v)] for k, v in groups.items()})
        ]
        made.PerFrameFunctionalGroupsSequence = [
            item(PlanePositionSequence=[item(**places[z])]) for z in order
        ]
        files = [(made, stored[order])]
    else:
        files = [
            (
                dataset(uid.MRImageStorage, "MR", series, **places[z], **turn, **sizes, **scale),
                stored[z],
            )
            for z in order
        ]
    for n, (made, pixels) in enumerate(files):
        made.SeriesDescription = description
        made.set_pixel_data(np.ascontiguousarray(pixels), "MONOCHROME2", 16)
        if rle:
            made.compress(uid.RLELossless)
        made.save_as(folder / f"{description}{n:03}", enforce_file_format=True)
    return folder


def circle(centre, radius, axes=(0, 1)):
    angles, points = (
        np.linspace(0, 2 * np.pi, 120, endpoint=False),
        np.tile(np.float64(centre), (120, 1)),
    )
    points[:, axes] += radius * np.column_stack([np.cos(angles), np.sin(angles)])
    return points


def ball(centre, radius, step, axis=2):
    """Its contours in planes across an axis."""
    axes = [a for a in range(3) if a != axis]
    heights = np.arange(-radius + step / 2, radius, step)
    return [circle(centre + h * np.eye(3)[axis], np.sqrt(radius**2 - h**2), axes) for h in heights]


def write_rtstruct(path, structures, frame=FRAME):
    made = dataset(uid.RTStructureSetStorage, "RTSTRUCT", uid.generate_uid())
    made.StructureSetROISequence = [
        item(ROINumber=n, ROIName=name, ReferencedFrameOfReferenceUID=frame)
        for n, name in enumerate(structures, 1)
    ]
    made.ROIContourSequence = [
        item(
            ReferencedROINumber=n,
            ContourSequence=[
                item(ContourGeometricType="CLOSED_PLANAR", ContourData=text(x * [-1, -1, 1]))
                for x in polygons
            ],
        )
        for n, polygons in enumerate(structures.values(), 1)
    ]
    made.save_as(path, enforce_file_format=True)
    return path


def rasterised(path, name, grid):
    """A structure by scikit-image, which knows no holes but those that a channel opens."""
    from pydicom import dcmread
    from skimage.draw import polygon

    found, mask = dcmread(path), np.zeros(grid.shape, bool)
    names = [roi.ROIName for roi in found.StructureSetROISequence]
    for contour in found.ROIContourSequence[names.index(name)].ContourSequence:
        points = np.reshape(contour.ContourData, (-1, 3)).astype(float)
        index = np.linalg.solve(LPS @ grid.affine, np.c_[points, np.ones(len(points))].T)
        mask[(*polygon(index[0], index[1]), round(index[2].mean()))] = True
    return mask
