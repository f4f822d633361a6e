"""The checklist's rows on setting up the autopilot or the app of the campaign's aircraft."""

from skymetrology.drone.mavlink import ACCEPTANCE_RADIUS, item_counts
from skymetrology.drone.plan import SLOWEST_DJI, FlightPlan, sortie_names

_NAMES = {"px4": "PX4", "ardupilot": "ArduPilot"}


def aircraft_name(plan: FlightPlan) -> str:
    """Return the aircraft as its maker spells it, such as "DJI Mavic 3E"."""
    flight = plan.campaign.required_flight
    if not flight.is_dji:
        return _NAMES[flight.aircraft]
    _, family, model = flight.aircraft.split("-")
    return f"DJI {family.capitalize()} {model.upper()}"


def loading_row(plan: FlightPlan) -> str:
    """Say which files the aircraft flies, and which of them is the longest."""
    flight = plan.campaign.required_flight
    sizes = [sum(item_counts(sortie.waypoints, flight)) for sortie in plan.sorties]
    longest = sortie_names(len(sizes))[sizes.index(max(sizes))]
    unit = "waypoints" if flight.is_dji else "items"
    if flight.is_dji:
        files = "the .kmz files in DJI Pilot 2, or the .litchi.csv files in Litchi"
    elif flight.aircraft == "ardupilot":
        files = (
            "the .plan files with the upload command, or the .waypoints files in Mission Planner"
        )
    else:
        files = "the .plan files with the upload command, or in QGroundControl"
    return (
        f"Load {files}. Try {longest} before you travel: it is the longest, with {max(sizes)}"
        f" {unit} ([flight] max_mission_items is {flight.max_mission_items}). For another aircraft,"
        " name it in [flight] aircraft and plan again."
    )


def autopilot_rows(plan: FlightPlan) -> dict[str, str]:
    """Return the settings that make the aircraft fly as was planned, by the autopilot or app."""
    flight = plan.campaign.required_flight
    if flight.is_dji:
        return _dji_rows(plan)
    heights = {sortie.return_height for sortie in plan.sorties}
    metres = f"{min(heights):g}" if len(heights) == 1 else "the return height in metres"
    centimetres = f"{100 * min(heights):g}" if len(heights) == 1 else "100 times that"
    if flight.aircraft == "ardupilot":
        settings = (
            f"From Copter 4.7 on, set RTL_ALT_M to {metres}. Before that, set RTL_ALT, which counts"
            f" centimetres, to {centimetres}. Set RTL_CONE_SLOPE to 0, or it returns lower near"
            " home. A FENCE_ALT_MAX in use must lie above that height and the route. Set"
            " WP_YAW_BEHAVIOR to 0, so that the nose stays on the mirrors between photos."
        )
    else:
        settings = (
            f"Set RTL_RETURN_ALT to {metres}, and RTL_CONE_ANG to 0, or it returns lower near home."
            " Set TRIG_MODE to 4 and restart: with the default of 0, a wired camera does not fire"
            f" and no photo is logged. Set NAV_MC_ALT_RAD to {ACCEPTANCE_RADIUS:g}, or photos are"
            " taken before the height is reached."
        )
    return {aircraft_name(plan): settings}


def _dji_rows(plan: FlightPlan) -> dict[str, str]:
    """Return the settings for the two apps that fly a DJI aircraft, by their names."""
    flight = plan.campaign.required_flight
    pilot = (
        f"Each .kmz is for the {flight.dji_model} and carries its return height; check it after the"
        " import, and choose the return at that preset height. If the remote link is lost, the"
        " mission goes on. Within 50 m of home, in Litchi too, a DJI aircraft may return without"
        " climbing. That way was not checked: take over."
    )
    if flight.speed_m_s < SLOWEST_DJI:
        pilot += f" DJI takes no speed under {SLOWEST_DJI:g} m/s, so the missions fly at that."
    litchi = (
        "If you fly with it, set the return-to-home altitude, the heading to Custom, the path to"
        " straight lines and the finish action to None. Start each lettered part in the air where"
        " the one before ends."
    )
    return {"DJI Pilot 2": pilot, "Litchi": litchi}
