"""Writes a flight's poses as other programs do, and compares the poses that are read back from each table.

    python -m sim.studies.position_tables CAMPAIGN FOLDER

FOLDER gets the photos without their positions and angles, and a campaign for each table, ready to be processed.
The tests share the writers. They follow each program's own definitions, and use none of the reader's code.
"""

import argparse
import shutil
from datetime import UTC, timedelta
from pathlib import Path

import numpy as np
from pyproj import CRS, Proj

import skymetrology
from sim.rehearsal import change_campaign
from skymetrology.files.layouts.coordinates import utm_code
from skymetrology.files.photos.listing import campaign_photos
from skymetrology.files.photos.positions import recorded_position
from skymetrology.plant.frames import camera_to_site, rotation_vector


def axes(photo):
    return camera_to_site(*np.radians([photo.yaw_deg, photo.pitch_deg, photo.roll_deg]))


def from_nadir(photo):
    """Yaw, pitch and roll of an aircraft whose camera looks straight down, with the picture's top ahead."""
    right, down, view = axes(photo).T
    yaw, pitch, roll = (
        np.arctan2(-down[0], -down[1]),
        np.arcsin(-down[2]),
        np.arctan2(-right[2], -view[2]),
    )
    return " ".join(f"{angle:z.4f}" for angle in np.degrees([yaw, pitch, roll]))


def on_map(photo, crs):
    """Easting, northing and height; and omega, phi and kappa against the map's north."""
    projection = Proj(crs)
    place = np.array(projection(photo.longitude_deg, photo.latitude_deg))
    north = np.subtract(projection(photo.longitude_deg, photo.latitude_deg + 1e-4), place)
    x, y = north / np.linalg.norm(north)
    m = np.array([[y, x, 0], [-x, y, 0], [0, 0, 1]]) @ axes(photo) * (1, -1, -1)
    angles = np.degrees(
        [np.arctan2(-m[1, 2], m[2, 2]), np.arcsin(m[0, 2]), np.arctan2(-m[0, 1], m[0, 0])]
    )
    return f"{place[0]:.4f} {place[1]:.4f} {photo.height_m:.4f}", " ".join(
        f"{angle:.5f}" for angle in angles
    )


def sexagesimal(degrees, hemispheres):
    minutes, seconds = divmod(abs(degrees) * 3600, 60)
    return (
        f'"{minutes // 60:.0f} deg {minutes % 60:.0f}\' {seconds:.6f}"" {hemispheres[degrees < 0]}"'
    )


def tables(photos, crs):
    """Each table's text by its file name."""

    def table(head, row, separator=","):
        return head + "".join(" ".join(row(one)).replace(" ", separator) + "\n" for one in photos)

    def lat_lon(one):
        return f"{one.latitude_deg:.9f} {one.longitude_deg:.9f} {one.height_m:.4f}"

    def lon_lat(one):
        return f"{one.longitude_deg:.9f} {one.latitude_deg:.9f} {one.height_m:.4f}"

    def sigmas(one, separator=" "):
        return f"{one.position_uncertainty_m}{separator}{one.height_uncertainty_m}"

    def event(one):
        level, gps_time = (
            one.position_uncertainty_m,
            one.time.astimezone(UTC) + timedelta(seconds=18),
        )
        return (
            f"{gps_time:%Y/%m/%d %H:%M:%S.%f}",
            lat_lon(one),
            f"1 14 {level}",
            sigmas(one),
            "0 0 0 1.0 99.9",
        )

    def exiftool(one, place):
        angles = f"{one.yaw_deg:+.2f},{one.pitch_deg:+.2f},{one.roll_deg:+.2f},-3.1"
        return f"./DCIM/{one.name},{place},{angles},50,{one.position_uncertainty_m},{sigmas(one, ',')}\n"

    tags = (
        "SourceFile,GPSLatitude,GPSLongitude,GPSAltitude,GimbalYawDegree,GimbalPitchDegree,GimbalRollDegree,Pitch,"
        "RtkFlag,RtkStdLon,RtkStdLat,RtkStdHgt\n"
    )
    printed = (
        f"{sexagesimal(one.latitude_deg, 'NS')},{sexagesimal(one.longitude_deg, 'EW')},{one.height_m}"
        " m Above Sea Level"
        for one in photos
    )
    reference = (
        "# CoordinateSystem:"
        " {}\n#Label,X/{},Y/{},Z/Altitude,{},Accuracy_X/Y/Z_(m),Error_(m),X_error\n"
    )
    return {
        "metashape.txt": (
            table(
                reference.format(
                    CRS(4326).to_wkt("WKT1_GDAL"), "Longitude", "Latitude", "Yaw,Pitch,Roll"
                ),
                lambda one: (one.name, lon_lat(one), from_nadir(one), sigmas(one, "/"), "0.4 0.3"),
            )
            + "#Total error,,,,,,,,0.4,0.3\n"
        ),
        "metashape-utm.txt": table(
            reference.format(
                CRS(crs).to_wkt("WKT1_GDAL"), "Easting", "Northing", "Omega,Phi,Kappa"
            ),
            lambda one: (one.path.stem, *on_map(one, crs), sigmas(one, "/"), "0.4 0.3"),
        ),
        "metashape-opk.txt": table(
            f"# Cameras ({len(photos)})\n# PhotoID, X, Y, Z, Omega, Phi, Kappa, r11, r12, r13\n",
            lambda one: (one.path.stem, *on_map(one, crs), "1 0 0"),
            "\t",
        ),
        "pix4d-matic.csv": table(
            "", lambda one: (one.name, lat_lon(one), from_nadir(one), sigmas(one))
        ),
        "pix4d-mapper.csv": table("", lambda one: (one.name, *on_map(one, crs), sigmas(one))),
        "pix4d-calibrated.txt": table(
            "imageName X Y Z Omega Phi Kappa\n", lambda one: (one.name, *on_map(one, crs)), " "
        ),
        "odm.txt": table(
            "EPSG:4326\n",
            lambda one: (one.name, lon_lat(one), from_nadir(one), sigmas(one), "a"),
            " ",
        ),
        "odm-utm.txt": table(
            f"WGS84 UTM {crs[-2:]}{'NS'[crs[-3] == '7']}\n",
            lambda one: (one.name, on_map(one, crs)[0], from_nadir(one), sigmas(one)),
            " ",
        ),
        "emlid.csv": table(
            "Name,Longitude,Latitude,Ellipsoidal height,Easting RMS,Northing RMS,Elevation"
            " RMS,Lateral RMS,Antenna height,Solution status\n",
            lambda one: (
                one.name,
                lon_lat(one),
                str(one.position_uncertainty_m),
                sigmas(one),
                "0.5 0 FIX",
            ),
        ),
        "emlid_events.pos": table(
            "% program   : RTKPOST\n% (lat/lon/height=WGS84/ellipsoidal,Q=1:fix,2:float,ns=# of"
            " satellites)\n%  GPST   latitude(deg) longitude(deg)  height(m)   Q  ns   sdn(m)  "
            " sde(m)   sdu(m)  sdne(m)  sdeu(m)  sdun(m) age(s)  ratio\n",
            event,
            "  ",
        ),
        "exiftool-n.csv": (
            tags + "".join(exiftool(one, lat_lon(one).replace(" ", ",")) for one in photos)
        ),
        "exiftool.csv": tags + "".join(map(exiftool, photos, printed)),
    }


def changes_for(name, photos, crs):
    """What a user would add to the campaign for this table."""
    has_no_accuracy = name in ("metashape-opk.txt", "pix4d-calibrated.txt")
    sigma = (
        float(np.median([photo.position_uncertainty_m for photo in photos]))
        if has_no_accuracy
        else None
    )
    return {"photos.log": name, "site.crs": crs, "photos.position_uncertainty_m": sigma}


def differences(photos, campaign):
    """The largest in position (m), attitude (rad) and stated uncertainty (m), against the campaign's photos."""
    found = []
    for given, read in zip(photos, campaign_photos(campaign)[0], strict=True):
        place, sigma = np.abs(
            np.subtract(recorded_position(given, campaign), recorded_position(read, campaign))
        )
        found.append(
            (place.max(), np.linalg.norm(rotation_vector(axes(given).T @ axes(read))), sigma.max())
        )
    return np.max(found, axis=0)


def without_tags(content, *prefixes):
    for prefix in prefixes:
        content = content.replace(b"drone-dji:" + prefix, b"drone-dji:" + b"x" * len(prefix))
    return content


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("campaign", type=Path)
    parser.add_argument("folder", type=Path)
    options = parser.parse_args()
    original = skymetrology.load_campaign(options.campaign)
    flown, code = campaign_photos(original)[0], utm_code(original.site)
    shutil.copytree(
        original.path.parent, options.folder, dirs_exist_ok=True, copy_function=shutil.copyfile
    )
    for file, text in tables(flown, code).items():
        for one in flown:  # Emlid's tables hold no angles
            hidden = [b"Gps", b"Absolute", b"Rtk"] + [b"Gimbal"] * ("emlid" not in file)
            copy = options.folder / one.path.relative_to(original.path.parent)
            own = options.folder / f"{copy.parent.name}-{len(hidden)}"
            own.mkdir(exist_ok=True)
            (own / one.name).write_bytes(without_tags(one.path.read_bytes(), *hidden))
        (options.folder / file).write_text(text)
        path = shutil.copyfile(original.path, options.folder / f"{Path(file).stem}.toml")
        changed = change_campaign(
            path, changes_for(file, flown, code) | {"photos.folder": own.name}
        )
        print(
            "{:22} {:.4f} m, {:.6f} rad, {:.4f} m in its uncertainty".format(
                file, *differences(flown, changed)
            )
        )
