"""From photos to results: photo → observations → adjustment → maps."""
