"""What exists in each cell of a grid of parameters, by kernels that run on any device."""
