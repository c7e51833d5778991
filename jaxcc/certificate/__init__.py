"""Theorem 1 as a rigorous check. It imports nothing from the programs and solvers it judges.

For θ > 0, the theorem says that x is safe if and only if the εN smallest distances from the samples
to the unsafe set add up to at least θN. For θ = 0, at most εN samples may be unsafe.
"""

from .verdict import Certificate, certify, judge, problem_of
