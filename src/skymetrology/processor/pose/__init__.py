"""Cameras and mirrors from the mirrors' outlines and GNSS, for every airborne method."""
