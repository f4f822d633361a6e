"""Flights that last: each one's plan as it was made, its photos and its results, under its date."""
