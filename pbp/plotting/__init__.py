"""Pictures of a run's output. They need no display and no MPI."""

from pbp.plotting.pictures import final_picture

__all__ = ["final_picture"]
