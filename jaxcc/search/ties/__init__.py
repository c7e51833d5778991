"""Conditions whose two sides can only be equal. They take no clearance, so x has to be exact."""
