"""The default back end: the engine, with implicit derivatives."""
