"""DICOM files as scanners and planning systems write them."""

import numpy as np
from pydicom import Dataset, FileMetaDataset, uid
from pydicom.pixels import pack_bits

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
    )
    made.update(values)
    made.file_meta = FileMetaDataset(item(TransferSyntaxUID=uid.ExplicitVRLittleEndian))
    return made


def write_series(folder, image, *, description="t1", enhanced=False, rle=False, **values):
    """In 16 bits with a slope of 0.5, under names that are not in the slices' order."""
    order, series = np.random.default_rng(0).permutation(image.grid.shape[2]), uid.generate_uid()
    values = {"SeriesInstanceUID": series, "SeriesDescription": description} | values
    for n, part in enumerate([order] if enhanced else order):
        made = image_file(image, part, **values)
        if rle:
            made.compress(uid.RLELossless)
        write(folder / f"{description}{n:03}", made)
    return folder


def write(path, made):
    path.parent.mkdir(parents=True, exist_ok=True)
    made.save_as(path, enforce_file_format=True)
    return path


def image_file(image, slices, **values):
    """Classic for the number of a slice, and enhanced for several."""
    affine, spacing = LPS @ image.affine, image.grid.spacing
    places = [{"ImagePositionPatient": text((affine @ [0, 0, z, 1])[:3])} for z in np.ravel(slices)]
    turn = {"ImageOrientationPatient": text((affine[:3, :2] / spacing[:2]).T)}
    sizes = {"PixelSpacing": text(spacing[1::-1]), "SliceThickness": text(spacing[2])[0]}
    scale = {"RescaleSlope": 0.5, "RescaleIntercept": -10}
    if np.ndim(slices):
        groups = {"PlaneOrientation": turn, "PixelMeasures": sizes}
        groups["PixelValueTransformation"] = scale
        made = dataset(uid.EnhancedMRImageStorage, "MR", "1.2.3.6")
        made.SharedFunctionalGroupsSequence = [
            item(**{f"{k}Sequence": [item(**v)] for k, v in groups.items()})
        ]
        made.PerFrameFunctionalGroupsSequence = [
            item(PlanePositionSequence=[item(**place)]) for place in places
        ]
    else:
        made = dataset(uid.MRImageStorage, "MR", "1.2.3.6", **places[0], **turn, **sizes, **scale)
    stored = np.rint(2 * (image.data.T[slices] + 10)).astype("u2", order="C")
    made.set_pixel_data(stored, "MONOCHROME2", 16)
    made.update(values)
    return made


def write_seg(path, image, slices, names=("tumor",), **measures):
    """The first of its segments on these slices, whose positions have three decimals."""
    made = image_file(image, list(slices), Modality="SEG", SegmentationType="BINARY")
    made.SOPClassUID, made.SeriesInstanceUID = uid.SegmentationStorage, uid.generate_uid()
    made.SharedFunctionalGroupsSequence[0].PixelMeasuresSequence[0].update(measures)
    for frame in made.PerFrameFunctionalGroupsSequence:
        frame.SegmentIdentificationSequence = [item(ReferencedSegmentNumber=1)]
        place = frame.PlanePositionSequence[0]
        place.ImagePositionPatient = text(np.round(place.ImagePositionPatient, 3))
    made.SegmentSequence = [item(SegmentNumber=n, SegmentLabel=x) for n, x in enumerate(names, 1)]
    made.BitsAllocated, made.BitsStored, made.HighBit = 1, 1, 0
    made.PixelData = pack_bits(image.data.T[list(slices)].astype("u1"))
    return write(path, made)


def circle(centre, radius, axes=(0, 1)):
    angles, points = (
        np.linspace(0, 2 * np.pi, 120, endpoint=False),
        np.tile(np.float64(centre), (120, 1)),
    )
    points[:, axes] += radius * np.column_stack([np.cos(angles), np.sin(angles)])
    return points


def ball(centre, radius, step, axis=2):
    """Its contours in planes across an axis, a `step` apart or at these heights."""
    axes = [a for a in range(3) if a != axis]
    heights = step if np.ndim(step) else np.arange(-radius + step / 2, radius, step)
    return [
        circle(centre + h * np.eye(3)[axis], np.sqrt(radius**2 - h**2), axes)
        for h in heights
        if abs(h) < radius
    ]


def write_rtstruct(path, structures, frame=FRAME, series=None, kind="CLOSED_PLANAR", **values):
    made = dataset(uid.RTStructureSetStorage, "RTSTRUCT", uid.generate_uid(), **values)
    if series:
        study = item(RTReferencedSeriesSequence=[item(SeriesInstanceUID=series)])
        made.ReferencedFrameOfReferenceSequence = [item(RTReferencedStudySequence=[study])]
    made.StructureSetROISequence = [
        item(ROINumber=n, ROIName=name, ReferencedFrameOfReferenceUID=frame)
        for n, name in enumerate(structures, 1)
    ]
    made.ROIContourSequence = [
        item(
            ReferencedROINumber=n,
            ContourSequence=[
                item(ContourGeometricType=kind, ContourData=text(x * [-1, -1, 1])) for x in polygons
            ],
        )
        for n, polygons in enumerate(structures.values(), 1)
    ]
    return write(path, made)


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
