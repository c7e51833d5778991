"""The shared-samples lower bound, for constraints without `A`. docs/bounds.md derives it.

Sample i's signed distance from failing condition m is e_im + y_m, where e depends only on the
sample and y is affine in x. With ramp_t(h) = clip(1 − h/t, 0, 1), Theorem 1 asks for a t at which

    Σ_i max_m ramp_t(e_im + y_m)  ≤  εN − θN/t

The bound replaces each maximum by a mean, whose weights α_im are the sample's *shares*. It then
moves the inequality into the objective with a multiplier λ, and prices y with multipliers π. What
is left is one problem in one variable for each condition. That variable is the condition's
*cut-off* v_m = t − y_m: sample i has a positive ramp exactly if e_im < v_m.

`tails.py` has the data, `cuts.py` the cost, and `ramps.py` the sums of ramps. `ascent.py` raises
the bound within a box of t and the cut-offs, and `tree.py` branches on such boxes with `boxes.py`.
"""
