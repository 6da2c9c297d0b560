"""Sequential designs for any statistic Z with information V, where Z is about N(effect·V, V).

>>> from jaxlik.designs import sequential
>>> design = sequential.triangular(0.483332)
>>> sequential.monitor(design, z=[0.197, 2.413, -0.109], v=[7.910, 17.071, 25.860]).stopped_at
3
"""

from jaxlik.designs.sequential._continuous import obrien_fleming, triangular
from jaxlik.designs.sequential._discrete import group_sequential
from jaxlik.designs.sequential._monitoring import monitor, simulate

__all__ = ["group_sequential", "monitor", "obrien_fleming", "simulate", "triangular"]
