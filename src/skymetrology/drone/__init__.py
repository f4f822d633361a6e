"""The mission model, its file formats and the link to a vehicle."""
