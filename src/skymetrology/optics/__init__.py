"""Pure functions for sun, sky and reflection."""
