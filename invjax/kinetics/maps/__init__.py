"""`reconstruct`, which finds maps of the parameters straight from a scan's counts, and its result.

`_reconstruct` checks the arguments and leads. `_decay` says what share of a curve each frame
counts. `_patlak` and `_compartments` each turn maps into mean counts, as `_tracer` asks of them.
`_penalty` puts a penalty on one map, `_problem` hands all this to `regularize`, and `_result` reads
the answer.
"""

from invjax.kinetics.maps._reconstruct import reconstruct
from invjax.kinetics.maps._result import Maps

__all__ = ["Maps", "reconstruct"]
