"""Threads, worker processes, caches and imports. Nothing here knows of chance constraints."""
