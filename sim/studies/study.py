"""Give the studies that draw a plot their command line and their way to save it."""

import argparse
from pathlib import Path


def output_folder(description):
    """Read the command line, and return the folder for the plot, which is made if need be."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("out"), help="the folder for the plot"
    )
    folder = parser.parse_args().output
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def save(figure, path):
    """Save a figure, and print where it is."""
    figure.savefig(path)
    print(f"Plot: {path}")
