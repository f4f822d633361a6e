"""The poses of cameras and mirrors, found from the mirrors' outlines and GNSS.

Every method that photographs mirrors from the air uses this package, in three steps:

1. `registration` places each photo singly. It searches coarsely (`search`), and then fits the
   mirrors' designed outlines to the edges in the picture (`fitting`).
2. `placed` adjusts a block of neighbouring photos together with the mirrors that they show, by
   least squares (`adjustment`). `partition` cuts a field into such blocks.
3. `consensus` combines what all blocks say of the unknowns that a flight's photos share, such as
   the lens (`shared`).

These words are used throughout:

- An *object* is one heliostat or one trough module. Its mirror consists of *facets*.
- The *layout* is the user's table of the objects, and a *listed* pose is the one in that table.
- A *fix* is a photo's pose as the drone recorded it.
- An *outline* is the straight borders of an object's facets. Where two facets lie so close that the
  picture shows one thin line between them, that is a *gap*. Any other border is an *edge*.
- A *sample* is one point of an outline, measured in one photo.
- A *sigma* is a standard deviation.

Lengths are in metres and angles in radians. The site's axes are east, north and up.
"""
