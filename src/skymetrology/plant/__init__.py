"""Geometry of the site, the camera and the mirrors."""
