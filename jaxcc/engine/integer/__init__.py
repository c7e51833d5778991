"""The exact mixed-integer program, and branch and bound on it."""
