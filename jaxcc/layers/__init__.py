"""The three approximations as differentiable layers."""
