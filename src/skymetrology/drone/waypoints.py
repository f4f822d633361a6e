"""Mission Planner's `QGC WPL 110` file, in ArduPilot's dialect."""

from skymetrology.drone.mavlink import Mission, for_ardupilot


def waypoints_text(mission: Mission) -> str:
    lines = ["QGC WPL 110"]
    for number, item in enumerate(for_ardupilot(mission)):
        numbers = [f"{value:.8f}" for value in (*item.parameters, *item.place)]
        lines.append("\t".join(map(str, [number, int(number == 0), item.frame, int(item.command), *numbers, 1])))
    return "\n".join(lines) + "\n"
