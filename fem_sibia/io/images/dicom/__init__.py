"""DICOM through pydicom: series of images, RTSTRUCT and SEG."""
