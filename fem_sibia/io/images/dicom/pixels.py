"""The pixels of a DICOM file, however they are compressed."""

import os
import sys
import tempfile
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from fem_sibia.io.images.dicom import files

_OF_PIXELS = ("Rows", "Columns", "NumberOfFrames", "SamplesPerPixel", "PixelRepresentation")
_OF_BITS = ("BitsAllocated", "BitsStored", "HighBit", "PixelData")


def read_pixels(path: Path) -> NDArray:
    """(frames, rows, columns), as stored."""
    with files.reading(path) as pydicom:
        dataset, uid = pydicom.dcmread(path, force=True), pydicom.uid
        if "TransferSyntaxUID" not in dataset.file_meta:
            dataset.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
        # pydicom's GDCM takes none of these, and its plugin for 12-bit JPEG is under the GPL.
        rare = uid.JPEGExtended12Bit, uid.HTJ2K, uid.HTJ2KLossless, uid.HTJ2KLosslessRPCL
        by_itk = dataset.file_meta.TransferSyntaxUID in rare
        stored = _by_itk(dataset) if by_itk else dataset.pixel_array
        return stored.reshape(-1, dataset.Rows, dataset.Columns)


def _by_itk(dataset: Any) -> NDArray:
    """From a copy that has only the pixels, since ITK would rescale and invert them."""
    import pydicom
    import SimpleITK

    bare = pydicom.Dataset({x.tag: x for x in dataset if x.keyword in _OF_PIXELS + _OF_BITS})
    bare.file_meta = pydicom.FileMetaDataset()
    bare.file_meta.TransferSyntaxUID = dataset.file_meta.TransferSyntaxUID
    bare.SOPClassUID = pydicom.uid.MultiFrameGrayscaleWordSecondaryCaptureImageStorage
    bare.SOPInstanceUID, bare.PhotometricInterpretation = pydicom.uid.generate_uid(), "MONOCHROME2"
    with tempfile.TemporaryFile() as copy, tempfile.TemporaryFile() as said:
        bare.save_as(copy, enforce_file_format=True)
        copy.flush()
        # Its decoder for 8 bits complains of each slice before that for 12 is tried.
        sys.stderr.flush()
        kept = os.dup(2)
        try:
            os.dup2(said.fileno(), 2)
            image = SimpleITK.ReadImage(f"/proc/self/fd/{copy.fileno()}", imageIO="GDCMImageIO")
        finally:
            os.dup2(kept, 2)
            os.close(kept)
    return SimpleITK.GetArrayFromImage(image)
