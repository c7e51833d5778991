"""What the user states: chance constraints, a polyhedron and a cost, checked and matched by label."""
