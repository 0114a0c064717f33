"""Read by pyMOR as it is imported: every rank is to go on with the user's script."""

d = {"pymor.tools.mpi.event_loop_settings.auto_launch": False}
