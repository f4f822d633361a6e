"""What plans and results say, apart from how it was worked out or is shown.

That is their summaries as typed models, the variables that a result shares with a simulation's
truth, and the advice that follows from a result alone.
"""
