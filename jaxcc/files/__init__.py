"""Files in and out. Nothing here loads a pickle."""
