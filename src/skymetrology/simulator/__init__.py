"""Renders a planned flight over a plant with known faults."""
