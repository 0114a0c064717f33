"""Defaults that pyMOR reads at its import, so that every rank goes on with the user's script."""

d = {"pymor.tools.mpi.event_loop_settings.auto_launch": False}
