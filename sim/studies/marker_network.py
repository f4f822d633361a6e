"""Try `locate-markers` on real photos and rehearsed modules, and time it against COLMAP.

    python -m sim.studies.marker_network {real,modules,speed}

COLMAP needs `pip install pycolmap`, which nothing else does.
"""

import argparse
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

import skymetrology
from sim.rehearsal import REAL, varied
from skymetrology.files.results import summary_of
from skymetrology.files.sections.common import CameraSection
from skymetrology.numeric import rms
from skymetrology.plant.frames import azimuth_elevation, camera_to_site, rotation
from skymetrology.processor.markers.adjustment import Lens, adjust
from skymetrology.processor.markers.network import Network, Rays
from skymetrology.threads import single_threaded

MARKED = {"points.simulation": {"kind": "photos", "per_panel": 16}}


def fitted(points, onto):
    """Return the rigid motion that best takes these points onto those, as a function of points."""
    turn = Rotation.align_vectors(onto - onto.mean(0), points - points.mean(0))[0]
    return lambda others: turn.apply(others - points.mean(0)) + onto.mean(0)


def against_opencsp(result):
    """Return each corner's distance from OpenCSP's in mm, after a rigid fit."""
    theirs = pd.read_csv(REAL / "markers/expected.csv", index_col="id")
    theirs = theirs[theirs.index.isin(result["point"].values)]
    ours = result["position"].sel(point=theirs.index.values).values
    return 1e3 * np.linalg.norm(fitted(ours, theirs.values)(ours) - theirs.values, axis=1)


def real():
    """Locate the markers in the real photos, with the lens held and with it refined."""
    folder = REAL / "markers"
    for is_refined in (False, True):
        with tempfile.TemporaryDirectory() as scratch:
            camera = Path(scratch) / "camera.toml"
            keys = (folder / "camera.toml").read_text()
            camera.write_text(keys.replace("= false", "= true") if is_refined else keys)
            start = time.perf_counter()
            result = skymetrology.locate_markers(
                folder / "photos", camera, bars=folder / "bars.csv"
            )
        summary = summary_of(result)
        apart = against_opencsp(result)
        left_out = rms(np.array([bar["misfit_left_out_mm"] for bar in summary["bars"]], float))
        print(
            f"lens {'refined' if is_refined else 'held'}: {summary['photos_used']} photos,"
            f" {summary['residual_px']:.2f} px, {time.perf_counter() - start:.0f} s; {len(apart)}"
            f" corners {rms(apart):.2f} mm from OpenCSP's (stated"
            f" {summary['point_uncertainty_mm']:.1f}); bars left out miss by {left_out:.1f} mm"
        )


def rehearsed(folder, changes, seed):
    """Rehearse a module from its photos to its slope maps.

    Return the round targets' errors (point, 3) in metres, their stated uncertainties, the result,
    and the figures of its comparison with the truth.
    """
    flight = folder / "rehearsal"
    truth = skymetrology.simulate(
        varied("point-cloud", folder, MARKED | changes), flight, seed=seed
    )
    found = skymetrology.locate_markers(
        flight / "photos", flight / "camera.toml", flight / "markers", bars=flight / "bars.csv"
    )
    corners = found.where(found["kind"] == "corner", drop=True)
    targets = found.where(found["kind"] == "round", drop=True)
    rough = fitted(
        corners["position"].values, truth["corner_position"].values[corners["point"].values]
    )
    # Round targets carry no id, so each is paired with the nearest true one.
    places = targets["position"].values
    true = truth["target_position"].values
    _, nearest = KDTree(true).query(rough(places))
    true = true[nearest]
    result = skymetrology.process(skymetrology.load_campaign(flight), flight / "result")
    figures = summary_of(skymetrology.compare(result, truth))["figures"]
    return (
        fitted(places, true)(places) - true,
        targets["position_uncertainty"].values,
        result,
        figures,
    )


def modules():
    """Print the errors of three rehearsed modules' targets and slopes."""
    for seed in range(3):
        with tempfile.TemporaryDirectory() as folder:
            errors, stated, result, figures = rehearsed(Path(folder), {}, seed)
        error_mm = 1e3 * np.sqrt(3) * rms(errors)
        stated_mm = 1e3 * np.sqrt(3) * rms(stated)
        sdx = figures["sdx"]
        print(
            f"seed {seed}: {len(errors)} targets, {error_mm:.3f} mm (stated {stated_mm:.3f}); SDX"
            f" {sdx['rms']:.2f} mrad (stated {sdx['stated_uncertainty']:.2f}) on"
            f" {result['measured_share'].item():.0%}",
            flush=True,
        )


def problem(photos, points):
    """Return a disturbed network, its rays with 0.2 px of noise, and its lens."""
    random = np.random.default_rng(0)
    section = CameraSection(
        width_px=3000, height_px=2000, fx_px=2100, fy_px=2100, cx_px=1500, cy_px=1000
    )
    xyz = random.uniform((-3, -6, 0), (3, 6, 1.5), (points, 3))
    lenses = random.uniform((-4, -7, 5), (4, 7, 7), (photos, 3))
    axes = camera_to_site(
        *azimuth_elevation(0.6 * lenses * (0, 1, 0) - lenses), random.uniform(0, 6, photos)
    )
    truth = Network(section.build(), lenses, axes, xyz)
    pixels = truth.project(np.arange(photos), xyz[:, None])
    ids, seen_in = np.nonzero(truth.camera.contains(pixels))
    rays = Rays(
        photos=seen_in,
        ids=ids,
        pixels=random.normal(pixels[ids, seen_in], 0.2),
        sigmas=np.full(len(ids), 0.2),
        ellipses=np.zeros((len(ids), 2, 2)),
        outward=np.zeros((len(ids), 2)),
    )
    start = replace(
        truth,
        positions=random.normal(lenses, 0.01),
        points=random.normal(xyz, 0.005),
        camera_to_frame=rotation(random.normal(0, 1e-3, (photos, 3))) @ axes,
    )
    return start, rays, Lens.of(section)


def by_colmap(network, rays):
    """Adjust a network with COLMAP, and return the seconds and the RMS residual per axis."""
    import pycolmap

    model = pycolmap.Reconstruction()
    lens = network.camera
    camera = pycolmap.Camera(
        model="OPENCV",
        width=lens.width,
        height=lens.height,
        params=lens.parameters[:8],
        camera_id=1,
    )
    model.add_camera_with_trivial_rig(camera)
    tracks = {point: pycolmap.Track() for point in np.unique(rays.ids).tolist()}
    for photo, (place, axes) in enumerate(
        zip(network.positions, network.camera_to_frame, strict=True)
    ):
        in_photo = rays[rays.photos == photo]
        image = pycolmap.Image(
            name=str(photo), keypoints=in_photo.pixels, camera_id=1, image_id=photo + 1
        )
        model.add_image_with_trivial_frame(
            image, pycolmap.Rigid3d(pycolmap.Rotation3d(axes.T), -place @ axes)
        )
        for number, point in enumerate(in_photo.ids.tolist()):
            tracks[point].add_element(photo + 1, number)
    for point, track in tracks.items():
        model.add_point3D(network.points[point], track)
    options = pycolmap.BundleAdjustmentOptions(refine_principal_point=True, print_summary=False)
    options.ceres.solver_options.num_threads = 1
    options.ceres.solver_options.function_tolerance = 1e-4
    start = time.perf_counter()
    pycolmap.bundle_adjustment(model, options)
    seconds = time.perf_counter() - start
    misses = [
        image.project_point(model.points3D[seen.point3D_id].xyz) - seen.xy
        for image in model.images.values()
        for seen in image.points2D
    ]
    return seconds, rms(np.array(misses))


@single_threaded()
def speed():
    """Print the time of our adjustment and of COLMAP's, on two sizes of network."""
    for photos, points in ((30, 500), (100, 2000)):
        network, rays, lens = problem(photos, points)
        ours = []
        for _ in range(3):
            start = time.perf_counter()
            adjusted = adjust(network, rays, lens)
            ours.append(time.perf_counter() - start)
        seconds, residual = min(by_colmap(network, rays) for _ in range(3))
        print(
            f"{photos} photos, {len(rays)} rays: {min(ours):.2f} s to"
            f" {rms(adjusted.residuals(rays)):.4f} px; COLMAP {seconds:.2f} s to {residual:.4f} px,"
            f" {seconds / min(ours):.2f} times as long"
        )


if __name__ == "__main__":
    studies = {"real": real, "modules": modules, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    studies[parser.parse_args().study]()
