"""The matrix-free projection of tomography.

`definition` has the geometry and the plain JAX version, and `primitive` makes it a JAX primitive.
`swap` brings the arrays into the order of axes that both want.
The C++ version starts in `project.h`, which picks a loop from `by_rays.h` or `by_pixels.h`. Those
work on the tiles of `scan.h`, with the inner loops of `lines.h`.
"""
