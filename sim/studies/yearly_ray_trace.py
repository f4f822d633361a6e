"""Check the yearly intercept of `energy` by tracing rays in three dimensions.

    python -m sim.studies.yearly_ray_trace result/result.nc energy/result.nc year-tmy3.csv

It imports nothing from skymetrology: it reads the two results with xarray and the weather with
pvlib.
"""

import argparse
import json

import numpy as np
import pandas as pd
import pvlib
import xarray as xr

UP = np.array([0.0, 0.0, 1.0])
DISC_MRAD, AUREOLE_MRAD = 4.65, 43.6


def year_of_suns(tmy3_path):
    """Return the direction to the sun (moment, enu) and the DNI, every ten minutes of daylight."""
    hours, station = pvlib.iotools.read_tmy3(tmy3_path, coerce_year=2021)
    minutes_before_the_stamp = pd.to_timedelta(np.tile(np.arange(5, 60, 10), len(hours)), "min")
    times = hours.index.repeat(6) - minutes_before_the_stamp
    dni = hours["dni"].to_numpy().repeat(6)
    place = station["latitude"], station["longitude"], station["altitude"]
    position = pvlib.solarposition.get_solarposition(times[dni > 0], *place, method="ephemeris")
    azimuth, elevation = np.radians(position[["azimuth", "apparent_elevation"]].to_numpy().T)
    suns = np.column_stack(
        [
            np.sin(azimuth) * np.cos(elevation),
            np.cos(azimuth) * np.cos(elevation),
            np.sin(elevation),
        ]
    )
    return suns[elevation > 0], dni[dni > 0][elevation > 0]


def scattered(suns, circumsolar_ratio, random):
    """Return, for each direction to the sun's centre, one to a random point of Buie's sun."""
    mrad = np.arange(0.005, AUREOLE_MRAD, 0.01)
    kappa = 0.9 * np.log(13.5 * circumsolar_ratio) * circumsolar_ratio**-0.3
    gamma = 2.2 * np.log(0.52 * circumsolar_ratio) * circumsolar_ratio**0.43 - 0.1
    radiance = np.where(
        mrad < DISC_MRAD, np.cos(0.326 * mrad) / np.cos(0.308 * mrad), np.exp(kappa) * mrad**gamma
    )
    rings = radiance * mrad
    radius = random.choice(mrad / 1e3, len(suns), p=rings / rings.sum())

    sideways = np.cross(suns, random.normal(size=suns.shape))
    sideways /= np.linalg.norm(sideways, axis=1, keepdims=True)
    return suns * np.cos(radius)[:, None] + sideways * np.sin(radius)[:, None]


def traced_intercept(
    module, year, *, focal_length, tube_radius, circumsolar_ratio=0.05, rays=200_000, seed=0
):
    """Return the share of a year's rays that meet the tube of one module of a result.

    The tube goes on beyond the module's ends, as it does in a collector.
    """
    random = np.random.default_rng(seed)
    corners = module["footprint"].values
    axis = np.append(corners[3] - corners[0], 0.0)
    axis /= np.linalg.norm(axis)

    # Each ray's moment is drawn by the light that falls on the aperture then.
    suns, dni = year
    on_aperture = dni * np.linalg.norm(np.cross(suns, axis), axis=1)
    sun = suns[random.choice(len(suns), rays, p=on_aperture / on_aperture.sum())]
    level = np.cross(axis, UP)
    elevation = np.arctan2(sun @ UP, sun @ level) + float(module["tracking_deviation"]) / 1e3
    z_axis = np.outer(np.cos(elevation), level) + np.outer(np.sin(elevation), UP)
    x_axis = np.cross(axis, z_axis)
    to_sun = scattered(sun, circumsolar_ratio, random)
    incoming = -np.column_stack([(to_sun * x_axis).sum(1), to_sun @ axis, (to_sun * z_axis).sum(1)])

    sdx, cell_x, cell_y = module["sdx"].values / 1e3, module["x"].values, module["y"].values
    rows, columns = np.nonzero(np.isfinite(sdx) & (np.abs(cell_x) > tube_radius))
    drawn = random.integers(len(rows), size=rays)
    x, y = cell_x[columns[drawn]], cell_y[rows[drawn]]
    z = x**2 / (4 * focal_length)
    lean = np.arctan(x / (2 * focal_length)) - np.sign(x) * sdx[rows[drawn], columns[drawn]]
    normal = np.column_stack([-np.sin(lean), np.zeros(rays), np.cos(lean)])
    outgoing = incoming - 2 * (incoming * normal).sum(1, keepdims=True) * normal

    # The tube is taken where the ray passes the focal line, which is further along the axis.
    across = np.hypot(outgoing[:, 0], outgoing[:, 2])
    y_at_tube = y + outgoing[:, 1] / across * np.hypot(x, focal_length - z)
    tube_x, tube_z = (
        np.interp(y_at_tube, cell_y, module[name].fillna(0).values / 1e3, period=np.ptp(cell_y))
        for name in ("absorber_dx", "absorber_dz")
    )
    miss = ((tube_x - x) * outgoing[:, 2] - (focal_length + tube_z - z) * outgoing[:, 0]) / across
    return float((np.abs(miss) < tube_radius).mean())


def main():
    """Print each module's yearly intercept by `energy` and by the trace."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("result")
    parser.add_argument("energy")
    parser.add_argument("tmy3")
    parser.add_argument("--tube-diameter", type=float, default=0.07, help="in metres")
    options = parser.parse_args()
    result = xr.open_dataset(options.result)
    energy = xr.open_dataset(options.energy)
    # For tracking troughs, the intercept follows the error against the sun, and not the log.
    if "intercept_tracking" in result:
        result["tracking_deviation"] = result["intercept_tracking"].fillna(0)
    summary = json.loads(result.attrs["summary"])
    year = year_of_suns(options.tmy3)
    for name, stated in energy["yearly_intercept"].to_series().dropna().items():
        traced = traced_intercept(
            result.sel(module=name),
            year,
            focal_length=summary["focal_length_m"],
            tube_radius=options.tube_diameter / 2,
            circumsolar_ratio=summary["evaluation"]["circumsolar_ratio"],
            rays=1_000_000,
        )
        print(
            f"{name}: energy {stated:.4f}, traced {traced:.4f}, apart by"
            f" {100 * (stated - traced):+.3f} %"
        )


if __name__ == "__main__":
    main()
