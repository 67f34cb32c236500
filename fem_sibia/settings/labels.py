"""The names of the label schemes, apart from their tables so that the flags load quickly."""

from typing import Literal

Scheme = Literal[
    "brats2021",
    "brats2023",
    "brats2024",
    "decathlon",
    "hdglio",
    "proteas",
    "deepbratumia",
    "gliodil",
    "glia",
    "fast",
    "freesurfer",
]

SCHEME_HELP = "the label scheme of the segmentation, where its labels leave a doubt"
ROI_HELP = "the tumor's structures in an RTSTRUCT, a DICOM SEG or a .seg.nrrd"
ALIGNED_HELP = "trust the header of the later tumor, though it is not on the earlier one's grid"
STRIP_HELP = "take the skull off a scan that has it, and write the mask"
LABELS_HELP = "what each label means, in place of a scheme, as in core=1+4,oedema=2"
