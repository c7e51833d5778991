"""The layers that run a search in their forward pass, and the names of all layers."""
