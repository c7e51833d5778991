"""The methods of `solve`. Each solves one convex program or many, and ends with a decision."""
