"""How the kernels become machine code for vectors of eight paths. It computes nothing itself."""
