"""Print the trough shape method's errors and uncertainties on scenes beyond the example.

python -m sim.studies.trough_scenes [SCENE...] [--seeds N]
"""

from datetime import datetime

from sim.rehearsal import run_scenes

# One module, in a picture so small that it is only partly in view toward both ends of the pass.
ONE_MODULE = {
    "trough.layout": None,
    "trough.field": {"rows": 1, "modules_per_row": 1},
    "trough.faults.reversed_panels": None,
    "camera.width_px": 1300,
    "camera.height_px": 800,
    "camera.cx_px": 652.0,
    "camera.cy_px": 398.5,
}
SMALL = {
    "preset": None,
    "focal_length_m": 1.49,
    "panel_spans_m": [[0.05, 1.3], [1.33, 2.5]],
    "panel_length_m": 1.55,
    "panels_along": 5,
    "absorber_diameter_m": 0.07,
    "glass_diameter_m": 0.115,
    "supports_y_m": [-3.98, 0.0, 3.98],
}
LARGE = {
    "preset": None,
    "focal_length_m": 1.95,
    "panel_spans_m": [[0.05, 1.9], [1.93, 3.4]],
    "panel_length_m": 1.9,
    "panels_along": 6,
    "absorber_diameter_m": 0.08,
    "glass_diameter_m": 0.135,
    "supports_y_m": [-5.8, -1.93, 1.93, 5.8],
}
LOW_SUN = "larger collector, tilted, low sun, heavy cloud"
SCENES = {
    "example": {},
    "smaller collector on red soil": (
        ONE_MODULE
        | {f"trough.{key}": value for key, value in SMALL.items()}
        | {"simulation.ground": "red-soil"}
    ),
    "tilted, heavy cloud, wrong focal length": (
        ONE_MODULE
        | {
            "trough.field.elevation_deg": 85.0,
            "trough.field.axis_azimuth_deg": 20.0,
            "simulation.cloud_cover": 0.8,
        }
        | {"camera.self_calibrate": True}
    ),
    LOW_SUN: (
        {f"trough.{key}": value for key, value in LARGE.items()}
        | {
            "trough.layout": None,
            "trough.field": {
                "rows": 1,
                "modules_per_row": 2,
                "elevation_deg": 86.0,
                "centre_m": [0.0, 0.0, 4.0],
            },
            "trough.faults.reversed_panels": None,
            "trough.passes.oblique_photos": 4,
            "trough.passes.height_m": 32.0,
            "camera.height_px": 1400,
            "camera.cy_px": 697.5,
            "flight.start": datetime(2027, 2, 17, 17, 15),
            "simulation.cloud_cover": 0.7,
            "simulation.ground": "red-soil",
        }
    ),
    "from the ground": (
        ONE_MODULE
        | {
            "trough.ground": {"camera_m": [32.0, 0.0, 6.0], "step_deg": 0.3},
            "trough.faults.absorber_offset_m": 0.0,
            "trough.faults.absorber_sag_m": 0.0,
        }
    ),
    "survey": {  # 176 photos of 21 MP
        "site": {
            "latitude_deg": 37.2,
            "longitude_deg": -3.1,
            "height_m": 1150.0,
            "timezone": "Europe/Madrid",
        },
        "camera": None,
        "simulation": None,
        "trough": {
            "preset": "EuroTrough",
            "field": {"rows": 4, "modules_per_row": 6},
            "passes": {"kind": "survey"},
        },
        "flight": {
            "aircraft": "dji-mavic-3e",
            "start": datetime(2027, 11, 2, 9),
            "home_m": [-70.0, 0.0, 0.0],
        },
    },
}
# These changes are made only when a scene is processed.
MISTAKES = {
    "tilted, heavy cloud, wrong focal length": {
        "camera.fx_px": 2400 * 1.003,
        "camera.fy_px": 2400 * 1.003,
    }
}

if __name__ == "__main__":
    run_scenes(
        __doc__,
        "trough-shape",
        SCENES,
        ("sdx", "absorber_dx", "absorber_dz", "tracking_deviation"),
        MISTAKES,
    )
