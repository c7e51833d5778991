"""The shared-samples bound for constraints without `A`. docs/methods.md derives it.

A sample's margin in condition m is e + y_m, as a distance. The condition's cut-off v_m = t − y_m
says how far into its worst samples the ramp of Theorem 1 reaches.
"""
