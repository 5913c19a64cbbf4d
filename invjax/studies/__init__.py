"""Experiments that join the library's parts, shared by the notebooks, the tests and the benchmarks.

`sweep_study` is the experiment of Santos and De Pierro (2003). `map_study` and `uptake_study` take
a dynamic PET scan from counts to kinetics, directly or frame by frame. `fessler`, `neumaier` and
`negoita_renaut` each hold the set-up of one paper. A study takes its problem from `invjax.problems`
or builds the paper's own, and calls the verbs. Only the commands import from here.
"""

from invjax.studies import fessler, negoita_renaut, neumaier
from invjax.studies._sweeps import sweep_study
from invjax.studies._uptake import map_study, uptake_study

__all__ = ["fessler", "map_study", "negoita_renaut", "neumaier", "sweep_study", "uptake_study"]
