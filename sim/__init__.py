"""Stand-ins, studies and benchmarks that are run from the checkout. README.md is their index."""
