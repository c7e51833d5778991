"""Mixed-integer programs: integer decisions, the exact method's binaries, and branch and bound."""
