"""Turning photos into results. Data flows one way: photo → observations → adjustment → maps.

Each measuring method has a package here. The modules beside them are what the methods share:
running and saving stages (`stages`), measuring pictures (`batch`), placing them (`placement`), and
comparing results (`comparison`).
"""
