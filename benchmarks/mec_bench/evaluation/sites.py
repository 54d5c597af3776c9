"""The test suite: sites of the split model on which no bundled policy was trained or tuned.

A version never changes. Other sites make a new one, with reference costs of its own.
"""

from pathlib import Path
from typing import Any, NamedTuple

from mec_gym import BurstyArrivals, SplitConfig, load_scenario
from mec_gym.util import checks

VERSION = 1
EPISODES = 20
_HORIZON = 500


class Site(NamedTuple):
    like_training: bool  # Its sizes, networks and load are such as `training_site` draws.
    tests: str
    fields: dict[str, Any]  # as for `load_scenario`


def _compressed(*names: str) -> list[dict[str, Any]]:
    return [{"name": name, "input_bits": 120_000, "compression": 8} for name in names]


def _sized(devices: int, servers: int, arrival_prob: float, **fields: Any) -> dict[str, Any]:
    sizes = {"num_devices": devices, "num_servers": servers, "arrival_prob": arrival_prob}
    return {"scenario": "cameras"} | sizes | fields


SITES = {
    "yard": Site(
        True,
        "a small site",
        _sized(8, 1, 0.3, network=["resnet18", "mobilenet_v2"], site_spacing_m=120),
    ),
    "campus": Site(True, "another layout of cameras", _sized(16, 2, 1 / 3)),
    "station": Site(
        True,
        "busy servers",
        _sized(
            36,
            2,
            0.35,
            network=_compressed("resnet50", "resnet18", "mobilenet_v2"),
            server_macs_per_s=5e11,
            bandwidth_hz=3e7,
            site_spacing_m=100,
        ),
    ),
    "district": Site(
        True, "many sites", _sized(48, 6, 0.25, bandwidth_hz=3e7, site_spacing_m=180, subbands=4)
    ),
    "market": Site(
        True,
        "bursts",
        _sized(21, 3, 0.3, arrival_source=BurstyArrivals(), site_spacing_m=140, deadline_s=0.2),
    ),
    "ring-road": Site(
        True,
        "fast devices",
        _sized(
            28,
            4,
            0.3,
            server_macs_per_s=(2e11, 6e11, 3e11, 8e11),
            site_spacing_m=170,
            speed_mps=14,
            fading_correlation=0.65,
        ),
    ),
    "warehouse": Site(
        True,
        "batches",
        _sized(
            30,
            1,
            0.25,
            network=_compressed("resnet50"),
            bandwidth_hz=5e7,
            site_spacing_m=100,
            max_batch_size=8,
            max_queue_delay_s=0.003,
        ),
    ),
    "city": Site(
        False,
        "a large site",
        _sized(
            200,
            8,
            0.18,
            network=_compressed("alexnet", "resnet18", "resnet50", "mobilenet_v2"),
            bandwidth_hz=3e7,
            site_spacing_m=150,
        ),
    ),
    "clinic": Site(
        False,
        "unseen networks",
        _sized(
            12,
            2,
            0.06,
            network=["vgg16", "vit_b_16"],
            device_macs_per_s=4e10,
            deadline_s=0.6,
            drop_cost=15,
            site_spacing_m=150,
        ),
    ),
    "plant": Site(
        False,
        "measured networks, cables and a cloud",
        {"scenario": "factory", "num_devices": 24, "num_servers": 3, "site_spacing_m": 160},
    ),
    "stadium": Site(
        False,
        "an overloaded server",
        _sized(
            60,
            1,
            0.3,
            network=_compressed("resnet50", "resnet18"),
            device_macs_per_s=1e10,
            bandwidth_hz=8e7,
            site_spacing_m=100,
        ),
    ),
    "valley": Site(
        False,
        "an overloaded radio",
        _sized(14, 2, 0.4, network="resnet18", bandwidth_hz=3e6),
    ),
}


def benchmark_sites(version: int = VERSION) -> dict[str, SplitConfig]:
    """The sites of ``mec-gym benchmark``, by name. Train and tune no general policy on them."""
    checks.whole("the test suite's version", version, 1, VERSION)
    return {name: _site(name) for name in SITES}


def _site(name: str) -> SplitConfig:
    layout_seed = 101 + list(SITES).index(name)
    return load_scenario(**SITES[name].fields, layout_seed=layout_seed, horizon=_HORIZON)


def site_if_named(config: Any, scenario: Any = None) -> tuple[Any, Any]:
    """`config` and `scenario` for `configuration`, with a test site in the place of its name."""
    given = [own for own in (config, scenario) if own is not None]
    name = given[0] if len(given) == 1 else None
    if isinstance(name, str) and name in SITES and not Path(name).is_file():
        return _site(name), None
    return config, scenario
