"""The sections of `campaign.toml`.

The docstrings of the sections and of their keys become docs/campaign.md, so they are written for
the field engineer. Run docs/generate_campaign.py after changing one.
"""
