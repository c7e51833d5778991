"""Reads and writes problem files, data files and saved results. Nothing here loads a pickle."""
