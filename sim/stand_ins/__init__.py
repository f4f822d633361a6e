"""Stand-ins for what is not at hand: a vehicle, its autopilots, a result and a second tracer."""
