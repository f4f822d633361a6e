"""Photos: finding them, reading their pixels, and what they and their logs say of their poses.

`listing.campaign_photos` is the entry point. It gives a `metadata.Photo` for each picture, and
`positions.recorded_position` puts that into the site frame.
"""
