"""The sections of `campaign.toml`. Each key's docstring is its entry in the campaign reference."""
