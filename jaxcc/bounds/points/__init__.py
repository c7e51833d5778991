"""Lower bounds from requiring the conditions at single points. docs/bounds.md derives them.

"Condition m holds at the point v, with a distance of δ to spare" is the convex constraint
h_m(v) ≥ δ‖g_m‖. `constraint.py` turns such demands into linear rows, and `outer.py` solves for x
under them. `depth.py` finds points at which every safe decision meets the demand. `tree.py`
branches on the samples and their distances, and `cores.py` counts the samples that must be near
the unsafe set.
"""
