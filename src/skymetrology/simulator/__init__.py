"""The simulator, which rehearses a planned measurement on a plant with known faults.

Each method has a module or package with a function ``simulate(plan, output, seed)``. That writes
the pictures, the logs and the campaign that a real measurement would give, and returns the truth
with which the processor's result can be compared. The same seed gives the same files.

The methods share `world` (the plant as built), `navigation` and `filming` (the drone's true path),
`tracer` (the rays) and `camera` (the files).
"""
