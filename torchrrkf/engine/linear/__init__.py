"""The exact filter of a linear system, as one loop in C++."""
