"""From the pictures that a method wants to timed sorties, each flown on one battery."""
