"""Runs the command line, for `python -m jaxcc`."""

from jaxcc.cli import main

raise SystemExit(main())
