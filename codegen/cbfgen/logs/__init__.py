"""Logs: from the files that engineers have to runs of states and inputs."""
