"""States the one convex program behind every layer, and the units that suit it."""
