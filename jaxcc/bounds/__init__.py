"""Lower bounds on the cost of every safe decision."""
