"""Write a flight's poses as other programs do, and compare those read back from each table.

    python -m sim.studies.position_tables CAMPAIGN FOLDER

FOLDER gets the photos without their positions and angles, and a campaign for each table, ready to
be processed. The tests share the writers. They follow each program's definitions, and use none of
the reader's code.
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

GPS_AHEAD_OF_UTC = timedelta(seconds=18)
EXIFTOOL_HEADER = (
    "SourceFile,GPSLatitude,GPSLongitude,GPSAltitude,GimbalYawDegree,GimbalPitchDegree,"
    "GimbalRollDegree,Pitch,RtkFlag,RtkStdLon,RtkStdLat,RtkStdHgt\n"
)
EMLID_HEADER = (
    "Name,Longitude,Latitude,Ellipsoidal height,Easting RMS,Northing RMS,Elevation RMS,Lateral RMS,"
    "Antenna height,Solution status\n"
)
EVENTS_HEADER = (
    "% program   : RTKPOST\n"
    "% (lat/lon/height=WGS84/ellipsoidal,Q=1:fix,2:float,ns=# of satellites)\n"
    "%  GPST   latitude(deg) longitude(deg)  height(m)   Q  ns   sdn(m)   sde(m)   sdu(m)  sdne(m)"
    "  sdeu(m)  sdun(m) age(s)  ratio\n"
)


def axes(photo):
    """Return a photo's camera axes in the site frame, as columns."""
    return camera_to_site(*np.radians([photo.yaw_deg, photo.pitch_deg, photo.roll_deg]))


def from_nadir(photo):
    """Return the yaw, pitch and roll of an aircraft with a fixed camera that took this photo.

    That camera looks straight down, with the picture's top ahead.
    """
    right, down, view = axes(photo).T
    yaw = np.arctan2(-down[0], -down[1])
    pitch = np.arcsin(-down[2])
    roll = np.arctan2(-right[2], -view[2])
    return " ".join(f"{angle:z.4f}" for angle in np.degrees([yaw, pitch, roll]))


def on_map(photo, crs):
    """Return two texts: easting, northing and height; and omega, phi and kappa on that map."""
    projection = Proj(crs)
    place = np.array(projection(photo.longitude_deg, photo.latitude_deg))
    north = np.subtract(projection(photo.longitude_deg, photo.latitude_deg + 1e-4), place)
    x, y = north / np.linalg.norm(north)
    site_to_map = np.array([[y, x, 0], [-x, y, 0], [0, 0, 1]])
    # A photogrammetrist's camera has y up and z backward.
    matrix = site_to_map @ axes(photo) * (1, -1, -1)
    omega = np.arctan2(-matrix[1, 2], matrix[2, 2])
    phi = np.arcsin(matrix[0, 2])
    kappa = np.arctan2(-matrix[0, 1], matrix[0, 0])
    angles = " ".join(f"{angle:.5f}" for angle in np.degrees([omega, phi, kappa]))
    return f"{place[0]:.4f} {place[1]:.4f} {photo.height_m:.4f}", angles


def _lat_lon(photo):
    return f"{photo.latitude_deg:.9f} {photo.longitude_deg:.9f} {photo.height_m:.4f}"


def _lon_lat(photo):
    return f"{photo.longitude_deg:.9f} {photo.latitude_deg:.9f} {photo.height_m:.4f}"


def _sigmas(photo, separator=" "):
    return f"{photo.position_uncertainty_m}{separator}{photo.height_uncertainty_m}"


def _table(header, rows, separator=","):
    """Return a table's text. A part of a row may hold several values, with blanks between them."""
    lines = [" ".join(row).replace(" ", separator) + "\n" for row in rows]
    return header + "".join(lines)


def _metashape_tables(photos, crs):
    def header(system, x, y, angles):
        return (
            f"# CoordinateSystem: {CRS(system).to_wkt('WKT1_GDAL')}\n"
            f"#Label,X/{x},Y/{y},Z/Altitude,{angles},Accuracy_X/Y/Z_(m),Error_(m),X_error\n"
        )

    geographic, projected, estimated = [], [], []
    for photo in photos:
        errors = (_sigmas(photo, "/"), "0.4 0.3")
        geographic.append((photo.name, _lon_lat(photo), from_nadir(photo), *errors))
        projected.append((photo.path.stem, *on_map(photo, crs), *errors))
        estimated.append((photo.path.stem, *on_map(photo, crs), "1 0 0"))
    geographic_header = header(4326, "Longitude", "Latitude", "Yaw,Pitch,Roll")
    projected_header = header(crs, "Easting", "Northing", "Omega,Phi,Kappa")
    estimated_header = (
        f"# Cameras ({len(photos)})\n# PhotoID, X, Y, Z, Omega, Phi, Kappa, r11, r12, r13\n"
    )
    return {
        "metashape.txt": _table(geographic_header, geographic) + "#Total error,,,,,,,,0.4,0.3\n",
        "metashape-utm.txt": _table(projected_header, projected),
        "metashape-opk.txt": _table(estimated_header, estimated, "\t"),
    }


def _pix4d_tables(photos, crs):
    matic = [(photo.name, _lat_lon(photo), from_nadir(photo), _sigmas(photo)) for photo in photos]
    mapper = [(photo.name, *on_map(photo, crs), _sigmas(photo)) for photo in photos]
    calibrated = [(photo.name, *on_map(photo, crs)) for photo in photos]
    return {
        "pix4d-matic.csv": _table("", matic),
        "pix4d-mapper.csv": _table("", mapper),
        "pix4d-calibrated.txt": _table("imageName X Y Z Omega Phi Kappa\n", calibrated, " "),
    }


def _odm_tables(photos, crs):
    geographic, projected = [], []
    for photo in photos:
        place, _ = on_map(photo, crs)
        geographic.append((photo.name, _lon_lat(photo), from_nadir(photo), _sigmas(photo), "a"))
        projected.append((photo.name, place, from_nadir(photo), _sigmas(photo)))
    # UTM zones have the EPSG codes 326zz in the north and 327zz in the south.
    zone = crs[-2:] + ("S" if crs[-3] == "7" else "N")
    return {
        "odm.txt": _table("EPSG:4326\n", geographic, " "),
        "odm-utm.txt": _table(f"WGS84 UTM {zone}\n", projected, " "),
    }


def _emlid_tables(photos):
    named, events = [], []
    for photo in photos:
        sigmas = f"{photo.position_uncertainty_m} {_sigmas(photo)}"
        named.append((photo.name, _lon_lat(photo), sigmas, "0.5 0 FIX"))
        time = f"{photo.time.astimezone(UTC) + GPS_AHEAD_OF_UTC:%Y/%m/%d %H:%M:%S.%f}"
        events.append((time, _lat_lon(photo), "1 14", sigmas, "0 0 0 1.0 99.9"))
    return {
        "emlid.csv": _table(EMLID_HEADER, named),
        "emlid_events.pos": _table(EVENTS_HEADER, events, "  "),
    }


def _sexagesimal(degrees, hemispheres):
    """Return an angle as ExifTool prints it, quoted for CSV."""
    minutes, seconds = divmod(abs(degrees) * 3600, 60)
    hemisphere = hemispheres[1] if degrees < 0 else hemispheres[0]
    return f'"{minutes // 60:.0f} deg {minutes % 60:.0f}\' {seconds:.6f}"" {hemisphere}"'


def _exiftool_tables(photos):
    numeric = printed = EXIFTOOL_HEADER
    for photo in photos:
        angles = f"{photo.yaw_deg:+.2f},{photo.pitch_deg:+.2f},{photo.roll_deg:+.2f},-3.1"
        rest = f"{angles},50,{photo.position_uncertainty_m},{_sigmas(photo, ',')}\n"
        numeric += f"./DCIM/{photo.name},{_lat_lon(photo).replace(' ', ',')},{rest}"
        latitude = _sexagesimal(photo.latitude_deg, "NS")
        longitude = _sexagesimal(photo.longitude_deg, "EW")
        height = f"{photo.height_m} m Above Sea Level"
        printed += f"./DCIM/{photo.name},{latitude},{longitude},{height},{rest}"
    return {"exiftool-n.csv": numeric, "exiftool.csv": printed}


def tables(photos, crs):
    """Return the text of each program's table of these photos, by its file name."""
    return {
        **_metashape_tables(photos, crs),
        **_pix4d_tables(photos, crs),
        **_odm_tables(photos, crs),
        **_emlid_tables(photos),
        **_exiftool_tables(photos),
    }


def changes_for(name, photos, crs):
    """Return the keys that a user would add to the campaign for the table of this name."""
    has_no_accuracy = name in ("metashape-opk.txt", "pix4d-calibrated.txt")
    sigma = (
        float(np.median([photo.position_uncertainty_m for photo in photos]))
        if has_no_accuracy
        else None
    )
    return {"photos.log": name, "site.crs": crs, "photos.position_uncertainty_m": sigma}


def differences(photos, campaign):
    """Return how far a campaign's photos differ from these at most.

    The three figures are the position in metres, the attitude in radians, and the position's stated
    uncertainty in metres.
    """
    rows = []
    for given, read in zip(photos, campaign_photos(campaign)[0], strict=True):
        recorded = recorded_position(given, campaign)
        place, sigma = np.abs(np.subtract(recorded, recorded_position(read, campaign)))
        turn = np.linalg.norm(rotation_vector(axes(given).T @ axes(read)))
        rows.append((place.max(), turn, sigma.max()))
    return np.max(rows, axis=0)


def write_untagged(photos, folder, prefixes):
    """Copy photos into the folder, with the DJI tags that start like this renamed to nonsense."""
    folder.mkdir(exist_ok=True)
    for photo in photos:
        content = photo.path.read_bytes()
        for prefix in prefixes:
            content = content.replace(b"drone-dji:" + prefix, b"drone-dji:" + b"x" * len(prefix))
        (folder / photo.name).write_bytes(content)


def main():
    """Write a campaign for each table, and print how far its poses are from the photos' tags."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("campaign", type=Path)
    parser.add_argument("folder", type=Path)
    options = parser.parse_args()
    folder = options.folder
    original = skymetrology.load_campaign(options.campaign)
    photos = campaign_photos(original)[0]
    crs = utm_code(original.site)
    shutil.copytree(original.path.parent, folder, dirs_exist_ok=True, copy_function=shutil.copyfile)
    position_tags = [b"Gps", b"Absolute", b"Rtk"]
    write_untagged(photos, folder / "without-positions", position_tags)
    write_untagged(photos, folder / "without-poses", [*position_tags, b"Gimbal"])

    for name, text in tables(photos, crs).items():
        (folder / name).write_text(text)
        changes = changes_for(name, photos, crs)
        # Emlid's tables hold no angles, so the photos keep theirs.
        changes["photos.folder"] = "without-positions" if "emlid" in name else "without-poses"
        path = shutil.copyfile(original.path, folder / f"{Path(name).stem}.toml")
        place, turn, sigma = differences(photos, change_campaign(path, changes))
        print(f"{name:22} {place:.4f} m, {turn:.6f} rad, {sigma:.4f} m in its uncertainty")


if __name__ == "__main__":
    main()
