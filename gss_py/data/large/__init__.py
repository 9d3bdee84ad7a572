"""Data that are never held whole: large files, folders and Dask frames.

`blocks` visits them piece by piece. `survey` does so once, for the scales and a bounded `sample`, and
`stream` then serves clean rows to each pass of the fit.
"""

from gss_py.data.large.blocks import Blocks, open_blocks
from gss_py.data.large.stream import Stream, streamed_training

__all__ = ["Blocks", "Stream", "open_blocks", "streamed_training"]
