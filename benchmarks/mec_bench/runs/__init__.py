"""Trains and scores many agents, on cores or a cluster, and stores the results."""
