"""The three ways in which a layer solves its program and differentiates the solution."""
