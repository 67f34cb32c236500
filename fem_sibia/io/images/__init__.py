"""Files of voxels: scans, labels, fields and tensors."""
