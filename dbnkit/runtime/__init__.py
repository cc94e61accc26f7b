"""Log-space kernels, ragged batches, and the drivers of a compiled step: loop, scan, stream."""
