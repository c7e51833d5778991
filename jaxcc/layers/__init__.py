"""The differentiable layers: CVaR, Bonferroni, ALSO-X, and CVaR with a search for its slopes."""
