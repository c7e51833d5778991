"""Row generation, which solves a program exactly while building few of its N × M rows."""
