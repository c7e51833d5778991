"""Choosing θ: by cross-validation, and the largest at which a method still finds a decision."""
