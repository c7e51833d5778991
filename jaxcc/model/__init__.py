"""What the user states: chance constraints, a polyhedron and a cost, all checked."""
