"""From a campaign to safe sorties: a module for each method, on shared patterns and routing."""
