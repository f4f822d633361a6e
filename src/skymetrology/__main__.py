"""Run the command line as `python -m skymetrology`."""

from skymetrology.cli import main

main()
