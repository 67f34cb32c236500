"""The names of the label schemes, apart from their tables so that the flags load quickly."""

from typing import Literal

Scheme = Literal["brats2021", "brats2023", "brats2024", "decathlon", "glia", "fast", "freesurfer"]

SCHEME_HELP = "the label scheme of the segmentation, where its labels leave a doubt"
LABELS_HELP = "what each label means, in place of a scheme, as in core=1+4,oedema=2"
