"""Theorem 1 as a rigorous check. It shares no code with the engine whose answers it judges."""

from .verdict import Certificate, certify, judge, problem_of
