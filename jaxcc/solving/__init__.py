"""Runs a method on a problem, and puts what it found into a `Result`."""
