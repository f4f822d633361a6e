"""Studies of accuracy, stated uncertainty and safety."""
