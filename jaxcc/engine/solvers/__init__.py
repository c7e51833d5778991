"""Adapters for HiGHS and Clarabel, and the check that each of their claims has to pass."""
