"""The forms on a uniform hexahedral box, by threaded kernels that assemble nothing."""
