"""From a campaign to safe sorties: one module per method, on shared patterns, checks and routing."""
