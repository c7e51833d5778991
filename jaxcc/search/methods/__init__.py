"""The searches that solve many convex programs to reach one decision."""
