"""Outer loops around the engine. They take problems that have been through `on_host`."""
