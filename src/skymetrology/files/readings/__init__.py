"""What is recorded beside the photos: weather, drive logs, reflectometer spots and frames."""
