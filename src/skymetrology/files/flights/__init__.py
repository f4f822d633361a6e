"""A campaign's flights on disk: each one's plan as it was made, its photos and its results.

`records` defines what is kept of a plan, and `logbook` keeps and finds the flights. `matching`
finds the plan that photos were taken by, and `flown` gives the campaign as it was for that flight.
"""
