"""Cuts an ONNX model into two halves that run, and measures what an encoding of the cut costs."""

from mec_gym.networks.halves.api import export_halves, measure_encodings
from mec_gym.networks.halves.exported import Halves
from mec_gym.networks.halves.transfer import pack, unpack

__all__ = ["Halves", "export_halves", "measure_encodings", "pack", "unpack"]
