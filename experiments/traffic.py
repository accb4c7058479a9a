"""A model, not a measurement, of what one step of global resampling sends between devices.

A step gathers two arrays, the particles and their weights. On a ring of D devices each gather is D − 1 hops,
and each device receives (D − 1) / D of the array. Independent workers send nothing until the end.
"""

from typing import Annotated, Any

from pydantic import Field

from experiments.config import Count, Positive, Section

GATHERS_PER_STEP = 2
BYTES_PER_PARTICLE = 4 * (6 + 1)  # The paper's state and a log-weight, in float32.


class Link(Section):
    """What is assumed of the connection between neighbouring devices."""

    latency_us: Positive
    gigabytes_per_second: Positive


class TrafficConfig(Section):
    devices: Annotated[list[Count], Field(min_length=1, max_length=20)]
    particles: Annotated[list[Count], Field(min_length=1, max_length=20)]
    links: Annotated[dict[Annotated[str, Field(pattern=r"^\w{1,40}$")], Link], Field(min_length=1)]


def bytes_received(n_particles: int, n_devices: int) -> int:
    """By each device in one step. Shares are padded to be equal."""
    return (n_devices - 1) * -(-n_particles // n_devices) * BYTES_PER_PARTICLE


def step_microseconds(n_particles: int, n_devices: int, link: Link) -> float:
    waiting = GATHERS_PER_STEP * (n_devices - 1) * link.latency_us
    return waiting + bytes_received(n_particles, n_devices) / (1e3 * link.gigabytes_per_second)


def traffic_table(config: TrafficConfig) -> list[dict[str, Any]]:
    return [
        {"particles": n, "devices": devices, "kB received a step (model)": bytes_received(n, devices) / 1e3}
        | {
            f"µs on {name} (model)": step_microseconds(n, devices, link)
            for name, link in config.links.items()
        }
        for n in config.particles
        for devices in config.devices
    ]
