"""The callback from JAX to the host, which the back ends and the searching layers share."""
