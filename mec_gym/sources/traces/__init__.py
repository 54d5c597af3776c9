"""Sources that replay a measured channel or a log of task arrivals."""

from mec_gym.sources.traces.arrivals import ArrivalTrace
from mec_gym.sources.traces.channel import ChannelTrace

__all__ = ["ArrivalTrace", "ChannelTrace"]
