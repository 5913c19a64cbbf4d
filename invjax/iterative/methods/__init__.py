"""The methods of `iterate`, each a `Method` that sets up a `Stepper`.

`_art`, `_simultaneous`, `_mlem`, `_cgls` and `_stationary` each hold a method or a family. They
share `_bounds`; `_floor`, the least length of a row to divide by; and `_radius`, which limits a
relaxation. `_preconditioners` serves CGLS. `_ordered` has the subsets of SIRT and MLEM, and
`_low_counts` keeps those of MLEM from erasing pixels.
"""
