import numpy as np

from fem_sibia.imaging.image import Image
from fem_sibia.io.images.volumes import write_image
from fem_sibia.workflows.plan import sessions


def test_a_table_that_lists_a_tumor_does_not_make_its_image_one(tmp_path):
    anat, prep = tmp_path / "sub-1/anat", tmp_path / "derivatives/fmriprep"
    mask = tmp_path / "derivatives/tumors/sub-1/anat/sub-1_label-tumor_mask.nii.gz"
    for path in anat / "sub-1_T1w.nii.gz", mask, prep / "sub-1/anat/sub-1_desc-aseg_dseg.nii.gz":
        write_image(path, Image(np.full((4, 4, 4), 2), np.eye(4)), labels=True)
    (prep / "desc-aseg_dseg.tsv").write_text("index\tname\n2\tWhite-Matter\n600\tTumor\n")
    assert sessions.files_of(anat, tmp_path)[1] == mask
