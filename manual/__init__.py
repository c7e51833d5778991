"""Tools that build the manual in docs/. They are no part of the package."""
