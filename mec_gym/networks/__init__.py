"""Profiles of DNNs: where each can be cut, the work before a cut and the data that crosses it."""

from mec_gym.networks.halves import Halves, export_halves, measure_encodings, pack, unpack
from mec_gym.networks.loading import MEASURED_NETWORKS, NETWORKS, load_network
from mec_gym.networks.network import Network

__all__ = [
    "MEASURED_NETWORKS",
    "NETWORKS",
    "Halves",
    "Network",
    "export_halves",
    "load_network",
    "measure_encodings",
    "pack",
    "unpack",
]
