"""Streams and unit models, as Pyomo blocks."""

from plantrec._tags import start_from
from plantrec.flowsheets._flowsheet import Flowsheet
from plantrec.flowsheets._stream import Stream, total_flow
from plantrec.flowsheets._units import MixingTank, Node, Splitter, Unit

__all__ = ["Flowsheet", "MixingTank", "Node", "Splitter", "Stream", "Unit", "start_from", "total_flow"]
