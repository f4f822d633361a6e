"""What the studies share."""

import argparse
from pathlib import Path


def output_folder(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "-o", "--output", type=Path, default=Path("out"), help="the folder for the plot"
    )
    folder = parser.parse_args().output
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def save(figure, path):
    figure.savefig(path)
    print(f"Plot: {path}")
